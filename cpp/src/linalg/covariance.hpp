// Checks and roots of covariance matrices. No decision depends on the variables' units.
#pragma once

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

}  // namespace psidx
