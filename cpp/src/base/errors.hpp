// Wording of errors and warnings.
#pragma once

#include <ostream>
#include <string>
#include <vector>

#include "psidx/errors.hpp"

namespace psidx {

/// A reference to any printable value, so that a stream is compiled once and not for each message.
struct Printed {
  Printed(const char* words)
      : value(words), print([](std::ostream& out, const void* p) { out << static_cast<const char*>(p); }) {}
  template <class T>
  Printed(const T& part)
      : value(&part), print([](std::ostream& out, const void* p) { out << *static_cast<const T*>(p); }) {}

  const void* value;
  void (*print)(std::ostream&, const void*);
};
[[nodiscard]] std::string joined(std::initializer_list<Printed> parts);

/// The parts one after another, with numbers to four digits.
template <class... Parts>
std::string text(const Parts&... parts) {
  return joined({parts...});
}

/// Bad input: std::invalid_argument, which Python sees as ValueError.
template <class... Parts>
[[noreturn]] void refuse(const Parts&... parts) {
  throw std::invalid_argument(text(parts...));
}

/// A computation failed on input of the right form.
template <class... Parts>
[[noreturn]] void fail_numerically(const Parts&... parts) {
  throw NumericalError(text(parts...));
}

/// "1 trial", "2 trials".
inline std::string counted(std::ptrdiff_t count, const char* noun) {
  return text(count, " ", noun, count == 1 ? "" : "s");
}

/// "1, 2, 3", cut short when long.
template <class T>
std::string listed(const std::vector<T>& items, const char* separator = ", ") {
  constexpr std::size_t kMost = 20;
  std::string out;
  for (std::size_t i = 0; i < items.size() && i < kMost; ++i) out += text(i ? separator : "", items[i]);
  return items.size() > kMost ? text(out, " and ", items.size() - kMost, " more") : out;
}

/// Throws a refusal again, as the same type, with words before and after its message.
[[noreturn]] void refuse_again(const std::string& before, const std::invalid_argument& error,
                               const std::string& after = "");

void require_at_least(const char* name, std::ptrdiff_t value, std::ptrdiff_t least, const char* why = "");

/// Refuses a result of over 16 GiB before it is allocated, since the system may grant it and then kill the
/// process. The count is a double so that the caller's product cannot overflow.
void require_room(const char* what, double values, const char* advice);

/// Programs know a warning by its code. docs/api.md lists the codes.
struct Warnings {
  std::vector<std::string> codes, texts;

  template <class... Parts>
  void add(const char* code, const Parts&... parts) {
    codes.emplace_back(code);
    texts.push_back(text(parts...));
  }
  void add(const Warnings& more);
};

}  // namespace psidx
