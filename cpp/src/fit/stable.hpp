// Models that have a plain PSID model inside, and a stable A of their own: steps/stabilise.hpp.
#pragma once

#include "fit/decoders.hpp"
#include "model/data.hpp"
#include "steps/stabilise.hpp"

namespace psidx {

/// The model around `psid` with these dynamics and this read-out, which are of the channels in use. It has
/// psid's report, but for the figures of the dynamics.
[[nodiscard]] ModelData around(const Model& psid, const Training& training, const Forward& forward,
                               const Stabilised& dynamics, const FilterReadout& readout);

/// `psid` itself, unless the options ask for a stable A. A fit for simulation has one already.
[[nodiscard]] Model stabilised_if_asked(const Training& training, const Fitted& fitted, const Model& psid);

}  // namespace psidx
