// Wording of errors and warnings.
#pragma once

#include <locale>
#include <sstream>
#include <stdexcept>
#include <string>
#include <vector>

#include "psidx/errors.hpp"

namespace psidx {

template <class... Parts>
std::string text(const Parts&... parts) {
  std::ostringstream out;
  out.imbue(std::locale::classic());
  out.precision(4);
  (out << ... << parts);
  return out.str();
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

}  // namespace psidx
