// Missing samples in a fit.
//
// Only whole windows are used, unless scattered holes would cost over half of them. Then a hole is left at
// its channel's mean, and the rest of the channel is weighted up to make up for it. That gives a first model,
// from which y's holes are filled for a better one: expectation-maximisation, for two rounds.
#pragma once

#include "fit/dynamics.hpp"

namespace psidx {

/// Sets the gaps, and the reading's layout and rule for them. `counts` is the values measured, by column.
[[nodiscard]] Screened with_gap_rule(const Training& training, Screened screened, const Vec& counts);

/// The same model, unless the windows have holes in y.
[[nodiscard]] Forward refit_with_holes_filled(const Training& training, Forward forward);

}  // namespace psidx
