// What every step of a fit is given.
#pragma once

#include "passes/runner.hpp"
#include "psidx/fit.hpp"

namespace psidx {

struct Training {
  const Recording& recording;  // for its shapes and names: only the runner reads samples
  Slices trials;               // the part of it to learn from
  /// run(XPass{..}) gives each chunk to take() of XWorker in passes/, and returns the merged result.
  Runner run;
  FitOptions options;

  [[nodiscard]] bool has_z() const { return !recording.z.trials.empty(); }
  [[nodiscard]] bool has_backward() const { return has_z() && options.backward != Backward::none; }
};

/// All of the recording, which must outlive the result.
[[nodiscard]] inline Training training_on(const Recording& recording, Runner runner, FitOptions options) {
  return {recording, slices_of(recording.y), std::move(runner), std::move(options)};
}

/// A step's large result, which later steps and other fits share and never change.
template <class T>
using Shared = std::shared_ptr<const T>;

}  // namespace psidx
