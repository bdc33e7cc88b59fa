// Covariance matrices: checks, roots, and those of a stable recursion. No decision depends on units.
#pragma once

#include <optional>

#include "linalg/dense.hpp"

namespace psidx {

/// Whether an optional argument was left out.
[[nodiscard]] inline bool absent(View a) { return a.rows == 0 && a.cols == 0; }

/// Refuses all but a finite (n, n) matrix that is symmetric up to rounding, and returns it exactly so.
[[nodiscard]] Mat require_symmetric(const char* name, View a, Index n);
/// Refuses a symmetric matrix that is not positive semidefinite up to rounding.
void require_semidefinite(const char* name, const Mat& a);
/// Whether a symmetric matrix is positive semidefinite, up to the rounding of terms as large as `variances`.
/// One that is not finite is not.
[[nodiscard]] bool semidefinite(const Mat& a, const Vec& variances);
/// A square G with G'G = a, less any eigenvalues that are negative or, next to `variances`, mere rounding.
/// @throws NumericalError if a is not finite.
[[nodiscard]] Mat covariance_root(const Mat& a, const Vec& variances);
[[nodiscard]] inline Mat covariance_root(const Mat& a) { return covariance_root(a, a.diagonal()); }

/// The X with X = A X A' + Q, for a symmetric Q; nothing if A is not stable.
///
/// Smith's doubling: at most 64 squarings. It uses products alone, so the states' units do not matter.
[[nodiscard]] std::optional<Mat> solve_lyapunov(In a, In q);

}  // namespace psidx
