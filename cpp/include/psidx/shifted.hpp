// Shifted PSID: the baseline that the paper sets its filter against.
#pragma once

#include "psidx/fit.hpp"

namespace psidx {

/// A plain predictor, trained to give z[k-1] from y before k.
struct ShiftedModel {
  Model predictor;
};

/// Fits y less the first sample of each trial to z less the last. No backward model is trained.
/// @throws std::invalid_argument as `fit` does, and if z is absent.
[[nodiscard]] PSIDX_API ShiftedModel fit_shifted(const Signal& y, const Signal& z, FitOptions options);

/// The predictor's output moved back by one sample, Cz x[k+1|k]: an estimate of z[k] from y up to k.
[[nodiscard]] PSIDX_API Matrix filter(const ShiftedModel& model, View y);

}  // namespace psidx
