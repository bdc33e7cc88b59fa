// A given model as the core's System.
#pragma once

#include "linalg/covariance.hpp"
#include "psidx/stochastic.hpp"
#include "steps/system.hpp"

namespace psidx::stochastic {

[[nodiscard]] System to_system(const StochasticModel::Parameters& p);
[[nodiscard]] StochasticModel to_model(const System& s);

/// cov([w; v])
[[nodiscard]] Mat primary_noise(const System& s);
/// cov([w; v; eps])
[[nodiscard]] Mat joint_noise(const System& s);
void set_joint_noise(System& s, const Mat& joint);

/// Refuses an input that is missing, unwanted or not of n finite samples.
void require_input(const System& s, View u, Index n);

}  // namespace psidx::stochastic
