#include "psidx/errors.hpp"

namespace psidx {

// Defined here so that the library holds the one copy of the type's identity, which callers catch by.
NumericalError::NumericalError(const std::string& message) : std::invalid_argument(message) {}
NumericalError::~NumericalError() = default;

}  // namespace psidx
