// Everything that a fit warns of. Stages record what they did; the words are here.
#pragma once

#include "psid/stages.hpp"

namespace psidx {

/// In the order of the fit's stages.
[[nodiscard]] Warnings gather_warnings(const Fit& fit);

/// Whether an SVD would all but ignore some of the channels with these standard deviations.
[[nodiscard]] bool units_are_unlike(const Vec& deviations);

/// Those too short for one window.
[[nodiscard]] Indices short_trials(const Fit& fit);

/// Faults of the data that let a fit succeed and then fail on later data: huge values, channels that are all
/// but dead, and drift.
void warn_of_artefacts(Warnings& out, const Fit& fit);
void warn_of_faint_channels(Warnings& out, const Fit& fit);
void warn_of_drift(Warnings& out, const Fit& fit);

}  // namespace psidx
