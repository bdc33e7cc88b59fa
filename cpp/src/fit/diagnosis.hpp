// Faults of the data that let a fit succeed and then fail on later data. Each gives a warning with a remedy,
// or nothing.
#pragma once

#include "fit/decoders.hpp"

namespace psidx {

/// A few values that hold most of a channel's variance. It runs a pass, but only if some value is far out.
[[nodiscard]] std::string find_artefacts(const Training& training, const Screened& data);

/// A channel that is all but dead, and so gets a gain that would swamp the estimates if it came alive.
[[nodiscard]] std::string find_faint_channels(const Training& training, const Fitted& fitted);

/// Channels of y that wander while z does not, and whose wandering would pass into the estimates.
[[nodiscard]] std::string find_drift(const Training& training, const Fitted& fitted);

}  // namespace psidx
