// From what a fit learned on the channels in use, to a model of all the recording's channels.
#pragma once

#include "model/model.hpp"
#include "psid/stable.hpp"
#include "psid/stages.hpp"

namespace psidx {

/// With the decoders that the fit has, but no report, and no Kf.
[[nodiscard]] ModelData assemble(const Fit& fit);

/// The plain model, with Kf, its report and its training sums.
[[nodiscard]] Model reported_model(const Fit& fit);

/// A stable model with `psid` inside it. The dynamics and the read-out are of the channels in use. It has
/// psid's report, but for the figures of the dynamics.
[[nodiscard]] ModelData stable_model(const Model& psid, const Fit& fit, const Stabilised& dynamics,
                                     const FilterReadout& readout);

/// `psid` itself, unless the options ask for a stable A. A fit for simulation has one already.
[[nodiscard]] Model stabilised_if_asked(const Fit& fit, const Model& psid);

/// What psidx::fit gives.
[[nodiscard]] Model finished_model(const Fit& fit);

}  // namespace psidx
