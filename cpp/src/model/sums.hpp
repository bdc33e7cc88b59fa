// What a fit keeps of its training data: enough for P, for error bars, and to tell when y has changed.
#pragma once

#include "steps/drift.hpp"
#include "steps/noise.hpp"

namespace psidx {

struct ModelData;

/// They are of y's channels in use, and of all of z's.
struct TrainingSums {
  NoiseSums noise;
  Mat Se;     // the innovations' covariance, as measured
  Moments y;  // less the model's y_mean
  Vec z_variance;
  Mat M;  // the regression of z[k] - z[k|k] on this model's own lambda[k]
  /// Of the innovations over a part of the data, as in passes/innovations.hpp; NaN where unknown.
  Vec whiteness, squared_correlation;
  bool standardized = false;
};

/// Checks every shape and value against the model.
void require_sums(const ModelData& model);

/// Says that `wanted` needs a refit.
[[noreturn]] void refuse_without_sums(const char* wanted);

/// A fitted model's own, or those that given parameters imply.
/// @throws std::invalid_argument for a model from an earlier release.
[[nodiscard]] TrainingSums sums_of(const ModelData& model, const char* wanted);

}  // namespace psidx
