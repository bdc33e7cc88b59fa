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

}  // namespace psidx
