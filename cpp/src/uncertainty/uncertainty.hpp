// How y's mean and covariance have moved since training, and psidx/drift.hpp for any runner.
#pragma once

#include "model/model.hpp"
#include "psidx/drift.hpp"
#include "psidx/modes.hpp"

namespace psidx {

[[nodiscard]] Check check(const Model& model, const Runner& run);
[[nodiscard]] Model recalibrate(const Model& model, const Runner& run);

/// Of the model's channels in use, less its y_mean. A channel that is flat or never measured has no variance.
struct MeasuredY {
  Moments moments;
  Vec counts;
};
[[nodiscard]] MeasuredY measure_y(const Model& model, const Runner& run, const CleaningPtr& cleaning);

/// The channels that still carry a signal. One that is flat does not, nor one that is far fainter than
/// another and has lost its correlations; a change of units keeps those.
[[nodiscard]] Indices live_channels(const Moments& training, const Moments& now);

/// The G for which G (y - its mean) has the training covariance again. Every channel must be live.
///
/// Each channel is first scaled to its training variance, which undoes a change of gain exactly. What is left
/// is undone by the map that moves y least, that of optimal transport between Gaussians:
///
///   T = S1^-1/2 (S1^1/2 S0 S1^1/2)^1/2 S1^-1/2
///
/// Distance is measured in y's own units or, if `standardize`, in its standard deviations. S1 comes from
/// `count` samples.
[[nodiscard]] Mat transport(const Moments& training, const Moments& now, double count, bool standardize);

/// The channels that the rest no longer predict as they did in training, with `least_ratio` times the mean
/// square error or more. The worst is taken out before the next is judged, so that it does not implicate
/// others.
[[nodiscard]] Indices strayed_channels(const Moments& training, const Moments& now, double least_ratio);

/// psidx/modes.hpp, for any runner.
[[nodiscard]] std::vector<Mode> modes(const Model& model, const Runner& run);

}  // namespace psidx
