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
/// Newton's method (Hewer, 1971) from a stabilising gain. Every iterate is stabilising and only Se is ever
/// factored, so neither a singular R nor Q - S R^-1 S' = 0 can draw it to another solution.
[[nodiscard]] Gain steady_gain(In A, In Cy, In Q, In R, In S);

}  // namespace psidx
