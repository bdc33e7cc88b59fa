#pragma once

#include <filesystem>
#include <string>

namespace psidx {

/// Writes a temporary file beside `path`, flushes it to the disk and renames it. A symbolic link is followed,
/// and an old file's permissions are kept.
void write_atomically(const std::filesystem::path& path, const std::string& bytes);

/// The bytes of an archive. A foreign file is refused from its first bytes, however long it is.
[[nodiscard]] std::string read_archive(const std::filesystem::path& path);

}  // namespace psidx
