// The fit, for any runner. psidx::fit and steps::identify are these on this machine's threads.
#pragma once

#include "fit/training.hpp"
#include "psidx/steps.hpp"

namespace psidx {

[[nodiscard]] Model fit(const Training& training);

/// The same steps, as far as the forward model.
[[nodiscard]] steps::Identification identify_only(const Training& training);

}  // namespace psidx
