#include "io/archive.hpp"

#include <algorithm>

#include "base/errors.hpp"

namespace psidx {
namespace {

// As in PNG, these bytes show a transfer that changed line ends or dropped the high bit.
constexpr std::string_view kMagic("\x89PSIDX\r\n", 8);
constexpr std::size_t kHeader = 20;
constexpr std::size_t kChecksum = 4;

void append(std::string& out, std::uint64_t value, int bytes) {
  for (int i = 0; i < bytes; ++i) out.push_back(static_cast<char>(value >> (8 * i)));
}

std::uint64_t number_at(const char* at, int bytes) {
  std::uint64_t value = 0;
  for (int i = 0; i < bytes; ++i) value |= std::uint64_t{static_cast<unsigned char>(at[i])} << (8 * i);
  return value;
}

/// Between the machine's order and little-endian, for 8-byte words.
void order_words(char* words, std::size_t size) {
  const std::uint16_t one = 1;
  if (*reinterpret_cast<const unsigned char*>(&one) == 1) return;
  for (std::size_t i = 0; i < size; i += 8) std::reverse(words + i, words + i + 8);
}

/// zlib's CRC-32, eight bytes at a time.
std::uint32_t crc32(std::string_view bytes) {
  static const auto table = [] {
    std::array<std::array<std::uint32_t, 256>, 8> t{};
    for (std::uint32_t i = 0; i < 256; ++i) {
      std::uint32_t c = i;
      for (int k = 0; k < 8; ++k) {
        for (int bit = 0; bit < 8; ++bit) c = (c >> 1) ^ (c & 1 ? 0xEDB88320u : 0);
        t[k][i] = c;
      }
    }
    return t;
  }();
  std::uint32_t crc = 0xFFFFFFFFu;
  std::size_t i = 0;
  for (; i + 8 <= bytes.size(); i += 8) {
    const std::uint64_t word = number_at(&bytes[i], 8) ^ crc;
    crc = 0;
    for (int k = 0; k < 8; ++k) crc ^= table[7 - k][(word >> (8 * k)) & 255];
  }
  for (; i < bytes.size(); ++i)
    crc = (crc >> 8) ^ table[0][(crc ^ static_cast<unsigned char>(bytes[i])) & 255];
  return ~crc;
}

template <class... Parts>
[[noreturn]] void malformed(const Parts&... parts) {
  refuse("the psidx file is malformed: ", parts...);
}

/// The records of a file that is whole, unaltered and of a known version.
std::string_view checked_body(std::string_view bytes) {
  Archive::require_magic(bytes);
  if (bytes.size() < kHeader + kChecksum)
    refuse("the psidx file is truncated: it has only ", bytes.size(), " bytes");
  const std::uint64_t version = number_at(&bytes[8], 4);
  const std::uint64_t size = number_at(&bytes[12], 8);
  if (version > Archive::kVersion)
    refuse("the psidx file has format version ", version, ", newer than this release reads (up to ",
           Archive::kVersion, "); upgrade psidx");
  if (size != bytes.size())
    refuse("the psidx file is ", size > bytes.size() ? "truncated" : "altered", ": it has ", bytes.size(),
           " bytes, but was written with ", size);
  const std::size_t end = bytes.size() - kChecksum;
  if (version == 0 || number_at(&bytes[end], 4) != crc32(bytes.substr(0, end)))
    refuse("the psidx file is altered or damaged: its checksum does not match");
  return bytes.substr(kHeader, end - kHeader);
}

}  // namespace

void Archive::require_magic(std::string_view bytes) {
  if (bytes.empty()) refuse("this is not a psidx file: it is empty");
  if (bytes.substr(0, kMagic.size()) != kMagic.substr(0, bytes.size()))
    refuse("this is not a psidx file: it does not begin with psidx's signature");
}

bool Archive::is_of_kind(const char* kind, std::string_view bytes) {
  const std::string first = Archive(kind).bytes_.substr(kHeader);
  return bytes.size() > kHeader && bytes.substr(kHeader, first.size()) == first;
}

Archive::Archive(const char* kind) : bytes_(kHeader, '\0') {
  std::string name = kind;
  (*this)("kind", name);
}

Archive::Archive(const char* kind, std::string_view bytes) : reading_(true) {
  std::string_view rest = checked_body(bytes);
  version_ = static_cast<std::uint32_t>(number_at(&bytes[8], 4));
  const auto take = [&](std::uint64_t size) {
    if (size > rest.size()) malformed("a record runs past its end");
    const char* at = rest.data();
    rest.remove_prefix(static_cast<std::size_t>(size));
    return at;
  };
  while (!rest.empty()) {
    const std::uint64_t length = number_at(take(2), 2);
    const std::string name(take(length), static_cast<std::size_t>(length));
    const auto type = static_cast<Type>(*take(1));
    const std::uint64_t rows = number_at(take(8), 8);
    const std::uint64_t cols = number_at(take(8), 8);
    const std::uint64_t width = type == Type::text ? 1 : 8;
    // Even an empty matrix may not claim more rows or columns than the file has bytes.
    if (rows > bytes.size() || cols > bytes.size() || (rows > 0 && cols > rest.size() / width / rows))
      malformed("a record claims more values than there are");
    const Record record{type, static_cast<Index>(rows), static_cast<Index>(cols), take(rows * cols * width)};
    if (!index_.emplace(name, record).second) malformed("two records have one name");
  }
  std::string found;
  (*this)("kind", found);
  if (found != kind)
    refuse("the psidx file holds ",
           found == "model" || found == "stream" || found == "summary" ? "a " + found : "something else",
           ", not a ", kind);
}

bool Archive::holds(const std::string& name, bool present) const {
  if (!reading_) return present;
  const std::string group = prefix_ + name + ".";
  const auto member = index_.lower_bound(group);
  return index_.count(prefix_ + name) || (member != index_.end() && member->first.rfind(group, 0) == 0);
}

std::string Archive::finish() {
  std::string header(kMagic);
  append(header, version_, 4);
  append(header, bytes_.size() + kChecksum, 8);
  bytes_.replace(0, kHeader, header);
  append(bytes_, crc32(bytes_), 4);
  return std::move(bytes_);
}

void Archive::put(const std::string& name, Type type, Index rows, Index cols, const void* payload) {
  append(bytes_, prefix_.size() + name.size(), 2);
  bytes_ += prefix_ + name;
  append(bytes_, static_cast<std::uint8_t>(type), 1);
  append(bytes_, static_cast<std::uint64_t>(rows), 8);
  append(bytes_, static_cast<std::uint64_t>(cols), 8);
  const std::size_t size = static_cast<std::size_t>(rows * cols) * (type == Type::text ? 1 : 8);
  if (size == 0) return;
  bytes_.append(static_cast<const char*>(payload), size);
  if (type != Type::text) order_words(&bytes_[bytes_.size() - size], size);
}

const Archive::Record& Archive::find(const std::string& name, Type type) const {
  const auto found = index_.find(prefix_ + name);
  if (found == index_.end() || found->second.type != type)
    malformed("the record ", prefix_, name, " is missing or has the wrong type");
  return found->second;
}

void Archive::copy_out(const Record& record, void* to) {
  const std::size_t size =
      static_cast<std::size_t>(record.rows * record.cols) * (record.type == Type::text ? 1 : 8);
  if (size == 0) return;
  std::memcpy(to, record.payload, size);
  if (record.type != Type::text) order_words(static_cast<char*>(to), size);
}

template <class T>
void Archive::sequence(const std::string& name, Type type, T& value) {
  if (!reading_) return put(name, type, 1, size_of(value), value.data());
  const Record& record = find(name, type);
  value.resize(record.rows * record.cols);
  copy_out(record, value.data());
}

template <class T>
void Archive::scalar(const std::string& name, T& value) {
  std::vector<T> one{value};
  (*this)(name, one);
  if (one.size() != 1) malformed("the record ", prefix_, name, " must hold one value");
  if (reading_) value = one[0];
}

void Archive::operator()(const std::string& name, Mat& value) {
  if (!reading_) return put(name, Type::reals, value.rows(), value.cols(), value.data());
  const Record& record = find(name, Type::reals);
  value.resize(record.rows, record.cols);
  copy_out(record, value.data());
}

void Archive::operator()(const std::string& name, Matrix& value) {
  Mat copy = to_mat(value);
  (*this)(name, copy);
  if (reading_) value = to_matrix(copy);
}

void Archive::operator()(const std::string& name, Indices& value) {
  std::vector<std::int64_t> wide(value.begin(), value.end());
  sequence(name, Type::integers, wide);
  if (reading_) value.assign(wide.begin(), wide.end());
}

void Archive::operator()(const std::string& name, std::string& value) { sequence(name, Type::text, value); }

void Archive::operator()(const std::string& name, Vec& value) { sequence(name, Type::reals, value); }
void Archive::operator()(const std::string& name, std::vector<double>& value) {
  sequence(name, Type::reals, value);
}
void Archive::operator()(const std::string& name, double& value) { scalar(name, value); }
void Archive::operator()(const std::string& name, Index& value) { scalar(name, value); }

void Archive::refuse_value(const std::string& name) const {
  malformed("the record ", prefix_, name, " is out of range");
}

Index Archive::counted_records(const std::string& name, Index count) {
  (*this)(name + ".count", count);
  if (reading_ && (count < 0 || count > size_of(index_)))
    malformed("the list ", prefix_, name, " has a wrong count");
  return count;
}

}  // namespace psidx
