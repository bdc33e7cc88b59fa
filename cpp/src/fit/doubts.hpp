// What a fit's report warns of, once the forward model is known.
#pragma once

#include "fit/screen.hpp"

namespace psidx {

/// Channels in units far apart, where an SVD weighs them.
void warn_of_units(Report& report, const Recording& recording, const Screened& screened);
/// The backward model's A is never run without its gain, so only the forward one's radius matters.
void warn_of_instability(Report& report);
/// `rank` is that of the `full` lagged inputs.
void warn_of_poor_inputs(Report& report, Index rank, Index full);

}  // namespace psidx
