// A model's P, which is solved for when it is first needed.
#pragma once

#include <memory>
#include <mutex>

#include "psidx/model.hpp"
#include "steps/noise.hpp"

namespace psidx {

/// The lock is held only to copy the pointer. Threads that ask at once each solve, and find the same.
struct KeptErrorCovariance {
  std::mutex mutex;
  std::shared_ptr<const ErrorCovariance> value;
};

/// @throws std::invalid_argument for a fitted model with too many states, or from an earlier release.
[[nodiscard]] std::shared_ptr<const ErrorCovariance> error_covariance(const ModelData& model);

/// P = F P F' + cov(w - K v), which holds for any gain K. Nothing unless F is stable.
[[nodiscard]] std::optional<Mat> error_covariance_of_gain(const StateSpace& s);

/// P Cy' Se^-1, for the channels in use.
[[nodiscard]] Mat filter_gain(const Predictor& predictor, const Mat& P);

}  // namespace psidx
