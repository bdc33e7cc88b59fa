// Bad input is refused with std::invalid_argument. This is the part of it that only a computation can find.
#pragma once

#include <stdexcept>
#include <string>

#include "psidx/matrix.hpp"

namespace psidx {

/// The arguments have the right form, but a computation on them failed: a Riccati equation with no
/// stabilising solution, a factorization that broke down, an iteration that did not converge, an overflow.
class PSIDX_API NumericalError : public std::invalid_argument {
 public:
  explicit NumericalError(const std::string& message);
  ~NumericalError() override;
};

}  // namespace psidx
