// Many fits to the training sets of one split into folds, which share every read of the recording.
#pragma once

#include "evaluate/folds.hpp"
#include "evaluate/progress.hpp"
#include "fit/decoders.hpp"
#include "psidx/decode.hpp"

namespace psidx {

/// One candidate's fit to all folds but one.
struct Attempt {
  Index left_out;
  Training training;
  std::optional<Fitted> fitted = {};
  std::string refusal = {};  // why there is no fit

  /// Runs a step unless an earlier one was refused, and notes if this one is.
  void attempt(const std::function<void()>& step);
};

/// The steps of fit/fit.cpp, as far as one decoder needs them. Attempts must have one horizon, and come by
/// fold, and then in the order of a Sweep. The runner is for passes over any fold.
void fit_side_by_side(std::vector<Attempt>& attempts, const Folds& folds, const Runner& run, Decoder decoder,
                      Progress& progress);

/// Runs these passes, with the scans that they need, in one read of these trials.
template <class Kind>
[[nodiscard]] std::vector<typename Kind::Result> run_together(const Runner& run, const Slices& trials,
                                                              std::vector<Kind> passes);

}  // namespace psidx
