// Decoding is one pass: run the model's recursions, and apply one linear read-out.
#pragma once

#include "model/data.hpp"
#include "passes/runner.hpp"

namespace psidx {

/// The samples that a decoder's estimate is given.
[[nodiscard]] Given given_of(Decoder decoder);

/// A decoder as a linear map of the centred samples and the states.
[[nodiscard]] Readout readout_of(const Model& model, Decoder decoder);

/// What a tuned model then does to that estimate; otherwise no map.
[[nodiscard]] StaticMap map_of(const Model& model, Decoder decoder);

/// The pass that decodes these trials of a recording that is known to suit the model.
[[nodiscard]] EstimatesPass decoding_pass(const Model& model, Decoder decoder, Slices trials,
                                          const DecodeOptions& options);

/// The same for a whole recording of y and u, after checking it and the options. Nothing is read.
[[nodiscard]] EstimatesPass plan_decode(const Model& model, Decoder decoder, const Recording& recording,
                                        const DecodeOptions& options);

/// Decodes these trials, and scores the estimates against z or, for predict_y, against y.
[[nodiscard]] ScoreSums score_decoder(const Runner& run, const Model& model, Decoder decoder, Slices trials,
                                      const Execution& execution, Index steps = 1);

/// Writes estimates into a matrix for each trial. Those must outlive it.
[[nodiscard]] Sink sink_into(std::vector<Matrix>& trials);

/// Refuses a count of channels, or the presence or absence of u, that the model was not fitted with.
void require_channels(const Model& model, Index ny, Index nu, Index samples);

/// The means of [y's channels in use, u]. A dead channel's is NaN, so that every sample of it is missing.
[[nodiscard]] Vec centre_of(const Model& model);

}  // namespace psidx
