// What a fit learns from, and the one validator of its options and sizes.
#pragma once

#include "base/errors.hpp"
#include "passes/estimates.hpp"
#include "passes/folds.hpp"
#include "psid/hankel.hpp"
#include "psidx/fit.hpp"

namespace psidx {

/// A step's large result, which later steps and other fits share and never change.
template <class T>
using Shared = std::shared_ptr<const T>;

constexpr Index kUsualHorizon = 10;
/// A trial should be this many horizons long, so that its ends cost at most a third of its windows.
constexpr Index kHorizonsPerTrial = 6;

/// What fit/repairs.cpp decided.
struct Repairs {
  CleaningPtr y, z;         // of the training data
  CleaningPtr in_decoding;  // of any y that the model is given
  std::vector<Repair> done;
};

struct Training {
  /// All folds but one.
  Training(Runner runner, std::shared_ptr<Folds> of, Index without, FitOptions with);
  /// All of these trials, or of the recording.
  Training(Runner runner, Slices of, FitOptions with);
  Training(const Runner& runner, FitOptions with);

  Runner run;
  std::shared_ptr<Folds> folds;
  Index left_out;
  Slices trials;
  FitOptions options;  // but for the execution, which is the runner's
  Repairs repairs;

  /// The same, for all of these folds but one.
  [[nodiscard]] Training without(std::shared_ptr<Folds> of, Index fold) const;
  /// What an estimate of y or z is scored against: the signal without the far values that the repairs took.
  [[nodiscard]] CleaningPtr truth_cleaning(Target target) const;

  [[nodiscard]] const Recording& recording() const { return run.recording(); }
  [[nodiscard]] bool has_z() const { return recording().has_z(); }
  [[nodiscard]] bool has_backward() const { return has_z() && options.backward != Backward::none; }

  /// The same as run(request), but what other training sets of these folds have summed is not read again.
  template <class Kind>
  [[nodiscard]] typename Kind::Result sum(Kind request) const {
    return std::move(
        value_of<typename Kind::Result>(folds->run(run, {shared(std::move(request))}, {left_out})[0]));
  }
};

/// Refuses all that can be refused before a sample is read.
void validate(const Training& training);

/// The window for these counts of channels, with all of z in its future.
[[nodiscard]] WindowShape window_shape(const FitOptions& options, Index ny, Index nu, Index nz);

struct Orders {
  Index nx = 0, n1 = 0;
  Warnings warnings;  // of orders that the window barely carries
};

/// Resolves n1. Refuses orders that the window cannot carry, or that this many windows cannot fix.
[[nodiscard]] Orders checked_orders(const Training& training, const WindowShape& shape, Index windows);

void require_windows(const Training& training, const WindowShape& shape, Index windows);

/// Refuses a fit whose dense matrices would not fit in this machine's memory.
void require_memory(const WindowShape& shape, Index nx, bool qr);

/// How many past values of u stand for a path from u to z: those of two windows.
[[nodiscard]] inline Index input_path_lags(const WindowShape& shape) {
  return (4 * shape.horizon - 1) * shape.nu;
}

/// If no sample were missing.
[[nodiscard]] Index count_windows(const Slices& trials, Index window);

}  // namespace psidx
