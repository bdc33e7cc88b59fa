#pragma once

#include <string>

#include "linalg/dense.hpp"

namespace psidx {

/// The steady-state Kalman filter, or in `failure` why there is none.
struct Gain {
  Mat P, K, Kf, Kv, Se;
  double residual = 0;  // of the equation, each entry relative to the size of its terms
  double radius = 0;    // of F = A - K Cy
  std::string failure;
};

/// The stabilising solution of P = A P A' + Q - K Se K', with Se = Cy P Cy' + R, K = (A P Cy' + S) Se^-1.
///
/// Newton's method, and where rounding stalls that, two slower ones that keep more digits.
[[nodiscard]] Gain steady_gain(In A, In Cy, In Q, In R, In S);

}  // namespace psidx
