#include "base/errors.hpp"

#include <locale>
#include <sstream>

namespace psidx {

// Defined here so that the library holds the one copy of the type's identity, which callers catch by.
NumericalError::NumericalError(const std::string& message) : std::invalid_argument(message) {}
NumericalError::~NumericalError() = default;

std::string joined(std::initializer_list<Printed> parts) {
  std::ostringstream out;
  out.imbue(std::locale::classic());
  out.precision(4);
  for (const Printed& part : parts) part.print(out, part.value);
  return out.str();
}

void refuse_again(const std::string& before, const std::invalid_argument& error, const std::string& after) {
  if (dynamic_cast<const NumericalError*>(&error)) fail_numerically(before, error.what(), after);
  refuse(before, error.what(), after);
}

void require_at_least(const char* name, Index value, Index least, const char* why) {
  if (value < least) refuse(name, " is ", value, ", but must be at least ", least, why);
}

void require_room(const char* what, double values, const char* advice) {
  constexpr double kLimit = 16;
  const double gibibytes = values * sizeof(double) / (1 << 30);
  if (gibibytes > kLimit)
    refuse(what, " would need ", gibibytes, " GiB, over the limit of ", kLimit, " GiB; ", advice);
}

void Warnings::add(const Warnings& more) {
  codes.insert(codes.end(), more.codes.begin(), more.codes.end());
  texts.insert(texts.end(), more.texts.begin(), more.texts.end());
}

}  // namespace psidx
