// A given model in the core's own types.
#pragma once

#include "linalg/covariance.hpp"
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

}  // namespace psidx::stochastic
