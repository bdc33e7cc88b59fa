// A given model in the core's own types, and the handling of covariance matrices that its parts share.
#pragma once

#include "linalg/dense.hpp"
#include "psidx/stochastic.hpp"

namespace psidx::stochastic {

struct System {
  explicit System(const StochasticModel::Parameters& p);
  [[nodiscard]] StochasticModel model() const;

  /// cov([w; v; eps])
  [[nodiscard]] Mat noise() const;
  void set_noise(const Mat& joint);
  /// Refuses an input that is missing, unwanted or not of n finite samples.
  void require_input(View u, Index n) const;

  Mat A, Cy, Cz, Q, R, S, Rz, Sxz, Syz, B, Dy, Dz;
  Index nx, ny, nz, nu;
};

/// Whether an optional argument was left out.
[[nodiscard]] inline bool absent(View a) { return a.rows == 0 && a.cols == 0; }

/// Refuses all but a finite (n, n) matrix that is symmetric up to rounding, and returns it exactly so.
[[nodiscard]] Mat require_symmetric(const char* name, View a, Index n);
/// Refuses a symmetric matrix that is not positive semidefinite up to rounding.
void require_semidefinite(const char* name, const Mat& a);
/// Whether a symmetric matrix is positive semidefinite, up to the rounding of terms as large as `variances`.
[[nodiscard]] bool semidefinite(const Mat& a, const Vec& variances);
/// A square G with G'G = a, less any eigenvalues that are negative or, next to `variances`, mere rounding.
[[nodiscard]] Mat covariance_root(const Mat& a, const Vec& variances);
[[nodiscard]] inline Mat covariance_root(const Mat& a) { return covariance_root(a, a.diagonal()); }

}  // namespace psidx::stochastic
