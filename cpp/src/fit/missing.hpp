// Missing samples in a fit.
//
// Only whole windows are used, unless that would cost much. Then a hole is left at its channel's mean, and
// the rest of the channel is weighted up to make up for it, z by lag. That gives a first model, from which
// y's holes are filled for a better one.
//
// A hole gets its expectation given the samples up to it. It then holds nothing of the future, so projections
// on the past keep their values, and it lacks only some of its innovation, which is added to Se afterwards. A
// smoothed value with its variance added would look like a noisy one, and so bias the gains toward zero.
#pragma once

#include "fit/dynamics.hpp"

namespace psidx {

/// Sets the gaps, and the reading's layout and rule for them. `counts` is the values measured, by column.
[[nodiscard]] Screened with_gap_rule(const Training& training, Screened screened, const Vec& counts);

/// The same model, unless the windows have holes in y.
[[nodiscard]] Forward refit_with_holes_filled(const Training& training, Forward forward);

/// The same for many models: y's holes are filled once, from a model of y alone, which also fills them for
/// every read-out. Otherwise it gives the same sums.
[[nodiscard]] Shared<Hankel> with_holes_filled_for_all(const Training& training, Shared<Hankel> hankel);

}  // namespace psidx
