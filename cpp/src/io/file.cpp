#include "io/archive.hpp"

#include <cerrno>
#include <cstdio>
#include <memory>
#include <random>

#include <fcntl.h>
#ifdef _WIN32
#include <io.h>
#include <sys/stat.h>
#else
#include <unistd.h>
#endif

#include "base/errors.hpp"

namespace psidx {
namespace {

namespace fs = std::filesystem;

struct Close {
  void operator()(std::FILE* file) const { std::fclose(file); }
};
using File = std::unique_ptr<std::FILE, Close>;

#ifdef _WIN32
/// The older C runtime ignores fopen's "x".
File open(const fs::path& path, bool create) {
  if (!create) return File(_wfopen(path.c_str(), L"rb"));
  const int handle = _wopen(path.c_str(), _O_WRONLY | _O_CREAT | _O_EXCL | _O_BINARY, _S_IREAD | _S_IWRITE);
  return File(handle < 0 ? nullptr : _fdopen(handle, "wb"));
}
void sync_folder(const fs::path&) {}  // Windows has no such call
bool sync(std::FILE* file) { return _commit(_fileno(file)) == 0; }
#else
File open(const fs::path& path, bool create) { return File(std::fopen(path.c_str(), create ? "wbx" : "rb")); }
bool sync(std::FILE* file) { return fsync(fileno(file)) == 0 || errno == EINVAL; }
/// So that a rename outlasts a power cut. The save has succeeded even where a folder cannot be synced.
void sync_folder(const fs::path& folder) {
  const int handle = ::open(folder.empty() ? "." : folder.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
  if (handle < 0) return;
  fsync(handle);
  close(handle);
}
#endif

[[noreturn]] void fail(const char* what, const fs::path& path, int code) {
  throw fs::filesystem_error(what, path, std::error_code(code, std::generic_category()));
}

/// Refuses what a rename would destroy or a read would wait on: a folder, a device or a pipe.
fs::file_status regular_status(const char* what, const fs::path& path) {
  std::error_code ignored;
  const fs::file_status status = fs::status(path, ignored);
  if (fs::is_directory(status)) fail(what, path, EISDIR);
  if (fs::exists(status) && !fs::is_regular_file(status))
    refuse(what, " ", path, ": it is not a regular file");
  return status;
}

/// The file that a chain of links names, whether or not it exists yet.
fs::path behind_links(const fs::path& path) {
  constexpr int kMostLinks = 40;
  fs::path target = path;
  std::error_code ignored;
  for (int links = 0; fs::is_symlink(target, ignored); ++links) {
    if (links == kMostLinks) fail("cannot save to", path, ELOOP);
    target = target.parent_path() / fs::read_symlink(target);
  }
  return target;
}

}  // namespace

void write_atomically(const fs::path& path, const std::string& bytes) {
  const fs::file_status old = regular_status("cannot save to", path);
  const fs::path target = behind_links(path);
  const fs::path temporary = target.parent_path() / text(".psidx-", std::random_device()(), ".tmp");
  File file = open(temporary, true);
  if (!file) fail("cannot save to", path, errno);
  std::error_code error, ignored;
  if (fs::exists(old)) fs::permissions(temporary, old.permissions(), ignored);
  if (std::fwrite(bytes.data(), 1, bytes.size(), file.get()) != bytes.size() ||
      std::fflush(file.get()) != 0 || !sync(file.get()) || std::fclose(file.release()) != 0)
    error.assign(errno, std::generic_category());
  file.reset();
  if (!error) fs::rename(temporary, target, error);
  if (!error) return sync_folder(target.parent_path());
  fs::remove(temporary, ignored);
  throw fs::filesystem_error("cannot save to", path, error);
}

std::string read_archive(const fs::path& path) {
  regular_status("cannot read", path);
  const File file = open(path, false);
  if (!file) fail("cannot read", path, errno);
  std::string bytes, block(1 << 16, '\0');
  while (const std::size_t size = std::fread(block.data(), 1, block.size(), file.get())) {
    bytes.append(block, 0, size);
    Archive::require_magic(bytes);
  }
  if (std::ferror(file.get())) fail("cannot read", path, errno);
  return bytes;
}

}  // namespace psidx
