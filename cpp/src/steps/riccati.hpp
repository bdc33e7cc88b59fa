// The steady-state Kalman gains, from the discrete algebraic Riccati equation
//
//   P = A P A' + Q - K Se K'        Se = Cy P Cy' + R        K = (A P Cy' + S) Se^-1
#pragma once

#include "steps/system.hpp"

namespace psidx {

/// The solution for which A - K Cy is stable. It reads the system's A, Cy, Q, R and S.
///
/// Newton's method; where rounding stalls that, it runs again in A's Schur basis, which keeps more digits.
/// @throws NumericalError, saying why, if there is no such solution.
[[nodiscard]] Gains solve_riccati(const System& system);

}  // namespace psidx
