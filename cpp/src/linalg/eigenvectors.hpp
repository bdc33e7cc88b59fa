#pragma once

#include "linalg/decompose.hpp"

namespace psidx {

/// Complex eigenvalues come in pairs, the upper one first. Their two columns are the real and the imaginary
/// part of its vector.
struct RealEigenvectors {
  std::vector<std::complex<double>> values;
  Mat vectors;
};

/// @throws NumericalError if a is not finite.
[[nodiscard]] RealEigenvectors real_eigenvectors(In a);

}  // namespace psidx
