// The container of saved models, streams and the messages between workers. docs/saving.md gives the format.
#pragma once

#include <cstdint>
#include <string_view>

#include "passes/estimates.hpp"

namespace psidx {

/// Reads or writes named records. A type describes itself once, for both, in `void records(Archive&, T&)`.
class Archive {
 public:
  static constexpr std::uint32_t kVersion = 5;

  /// For writing. finish() gives the bytes.
  explicit Archive(const char* kind);
  [[nodiscard]] std::string finish();
  /// For reading. The bytes must outlive this.
  Archive(const char* kind, std::string_view bytes);

  template <class T>
  [[nodiscard]] static std::string write(const char* kind, const T& value) {
    Archive archive(kind);
    records(archive, const_cast<T&>(value));  // unchanged while writing
    return archive.finish();
  }

  template <class T>
  [[nodiscard]] static T read(const char* kind, std::string_view bytes) {
    Archive archive(kind, bytes);
    T value{};
    records(archive, value);
    return value;
  }

  /// Refuses bytes that do not begin as an archive does.
  static void require_magic(std::string_view bytes);
  /// From its first record, with nothing checked.
  [[nodiscard]] static bool is_of_kind(const char* kind, std::string_view bytes);

  [[nodiscard]] bool reading() const { return reading_; }
  /// Whether the records that came with `version` are there.
  [[nodiscard]] bool since(std::uint32_t version) const { return version_ >= version; }
  /// Whether optional records of this name are there: in the file when reading, and `present` when writing.
  /// An older release ignores them.
  [[nodiscard]] bool holds(const std::string& name, bool present) const;

  void operator()(const std::string& name, Mat& value);
  void operator()(const std::string& name, Matrix& value);
  void operator()(const std::string& name, Vec& value);
  void operator()(const std::string& name, std::vector<double>& value);
  void operator()(const std::string& name, double& value);
  void operator()(const std::string& name, Indices& value);
  void operator()(const std::string& name, Index& value);
  void operator()(const std::string& name, std::string& value);

  /// For a value that is only written, or only read.
  template <class T>
  void set(const std::string& name, T value) {
    (*this)(name, value);
  }
  template <class T>
  [[nodiscard]] T get(const std::string& name) {
    T value{};
    (*this)(name, value);
    return value;
  }

  /// Records named by their position.
  template <class... Fields>
  void fields(Fields&... values) {
    int position = 0;
    ((*this)(std::to_string(position++), values), ...);
  }

  /// Booleans, enumerations and structures.
  template <class T>
  void operator()(const std::string& name, T& value) {
    if constexpr (std::is_enum_v<T> || std::is_same_v<T, bool>) {
      auto number = static_cast<Index>(value);
      (*this)(name, number);
      if (reading_) value = static_cast<T>(number);
      if (static_cast<Index>(value) != number) refuse_value(name);
    } else {
      const std::size_t length = prefix_.size();
      prefix_ += name + ".";
      records(*this, value);
      prefix_.resize(length);
    }
  }

  template <class T>
  void operator()(const std::string& name, std::vector<T>& items) {
    const Index count = counted_records(name, size_of(items));
    if (reading_) items.clear();
    for (Index i = 0; i < count; ++i)
      (*this)(name + "." + std::to_string(i), reading_ ? items.emplace_back() : items[i]);
  }

  template <class T>
  void operator()(const std::string& name, std::optional<T>& item) {
    if (holds(name, item.has_value())) (*this)(name, reading_ ? item.emplace() : *item);
  }

  void operator()(const std::string& name, CleaningPtr& cleaning);

  template <class T>
  void operator()(const std::string& name, std::map<Index, T>& items) {
    Indices keys;
    for (const auto& item : items) keys.push_back(item.first);
    (*this)(name + ".keys", keys);
    for (Index key : keys) (*this)(name + "." + std::to_string(key), items[key]);
  }

 private:
  enum class Type : std::uint8_t { reals = 1, integers = 2, text = 3 };
  struct Record {
    Type type;
    Index rows, cols;
    const char* payload;
  };

  void put(const std::string& name, Type type, Index rows, Index cols, const void* payload);
  [[nodiscard]] const Record& find(const std::string& name, Type type) const;
  static void copy_out(const Record& record, void* to);
  template <class T>
  void sequence(const std::string& name, Type type, T& value);
  template <class T>
  void scalar(const std::string& name, T& value);
  Index counted_records(const std::string& name, Index count);
  [[noreturn]] void refuse_value(const std::string& name) const;

  bool reading_ = false;
  std::uint32_t version_ = kVersion;
  std::string prefix_, bytes_;
  std::map<std::string, Record> index_;
};

/// A type that lists its fields has a record for each, by position.
template <class T>
auto records(Archive& archive, T& value) -> decltype(void(value.fields())) {
  std::apply([&](auto&... fields) { archive.fields(fields...); }, value.fields());
}

/// A saved model has these records too, so they go by name.
void records(Archive& archive, StaticMap& map);

/// Writes a temporary file beside `path`, flushes it to the disk and renames it. A symbolic link is followed,
/// and an old file's permissions are kept.
void write_atomically(const std::filesystem::path& path, const std::string& bytes);

/// The bytes of an archive. A foreign file is refused from its first bytes, however long it is.
[[nodiscard]] std::string read_archive(const std::filesystem::path& path);

}  // namespace psidx
