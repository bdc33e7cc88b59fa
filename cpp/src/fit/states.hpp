// Running a fit's models over its training data.
#pragma once

#include "fit/dynamics.hpp"
#include "steps/features.hpp"

namespace psidx {

/// The forward predictor, with y's holes filled, as scanned recursions.
[[nodiscard]] Recursions forward_recursions(const Training& training, const Forward& forward);

/// One pass for the features of these recursions' states, with this many later samples of u and z.
[[nodiscard]] Features sum_features(const Training& training, const Forward& forward, Recursions recursions,
                                    Index leads = 0);

/// The forward model's features as a causal decoder has them, with no help from later samples.
[[nodiscard]] Features causal_features(const Training& training, const Forward& forward, Given given);

/// For a caller that runs the scans and the pass itself: forward_recursions() unscanned, and the two halves
/// of sum_features().
[[nodiscard]] Recursions forward_tracks(const Forward& forward);
[[nodiscard]] RegressionPass features_pass(const Forward& forward, Recursions recursions, Index leads = 0);
[[nodiscard]] Features features_from(const Forward& forward, const RegressionPass& pass, RegressionSums sums);

}  // namespace psidx
