// Where y is smooth or nearly free of noise, starting each trial at x = 0 can be most of a decoder's error:
// the state's transient dwarfs the faint innovations that the read-outs lean on. Such a model has an open
// start, which it estimates like a missing sample. The bounds here are set so that recordings with real
// noise, slow ones too, follow the paper's method to the digit.
#pragma once

#include "fit/forward.hpp"

namespace psidx {

/// Whether it is plain from the dynamics alone that the start must be open.
[[nodiscard]] bool needs_open_start(const Forward& forward);

/// The start_cost past which the read-outs show that it must. Infinite for ordinary recordings.
[[nodiscard]] double bearable_start_cost(const Forward& forward);

/// The squared error that one start from x = 0 leaves in readout x, in samples' worth of the signal's
/// variance. `states` is the covariance of x, and `spreads` those of the signal's channels.
[[nodiscard]] double start_cost(const Recursion& model, const Mat& states, In readout, const Vec& spreads);

/// The model with an open start, and with the ridge that serves it best. Adds the warnings that say so.
[[nodiscard]] Forward open_start(const Forward& plain, std::vector<std::string>& warnings);

}  // namespace psidx
