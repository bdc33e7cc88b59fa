// The fit, for any runner. psidx::fit and steps::identify are these on this machine's threads.
#pragma once

#include "fit/decoders.hpp"
#include "psidx/steps.hpp"

namespace psidx {

[[nodiscard]] Model fit(const Training& training);

/// Its steps from the lagged sums to the last read-out.
[[nodiscard]] Fitted fit_from_sums(const Training& training, const Shared<Hankel>& hankel);

/// Its steps as far as the forward model.
[[nodiscard]] steps::Identification identify_only(const Training& training);

}  // namespace psidx
