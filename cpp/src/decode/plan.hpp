#pragma once

#include "model/data.hpp"
#include "passes/runner.hpp"

namespace psidx {

/// A decoder as one linear map of the centred samples and the states.
[[nodiscard]] Readout readout_of(const Model& model, Decoder decoder);

/// The pass that decodes a recording of y and u, after checking it against the model. Nothing is read.
[[nodiscard]] Pass plan_decode(const Model& model, Decoder decoder, const Recording& recording,
                               const DecodeOptions& options);

/// Refuses a count of channels, or the presence or absence of u, that the model was not fitted with.
void require_channels(const Model& model, Index ny, Index nu, Index samples);

/// The means of [y's channels in use, u].
[[nodiscard]] Vec centre_of(const Model& model);

}  // namespace psidx
