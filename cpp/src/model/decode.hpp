// Decoding and simulating, as requests.
#pragma once

#include "passes/estimates.hpp"
#include "psidx/simulate.hpp"

namespace psidx {

/// For these trials of a recording that is known to suit the model.
[[nodiscard]] EstimatesRequest decoding(const Model& model, Decoder decoder, Slices trials,
                                        const DecodeOptions& options);
/// A simulation is the prediction of a model that reads no channel of y.
[[nodiscard]] EstimatesRequest simulation(const Model& model, Slices trials, const SimulateOptions& options);

/// The same for all of a recording, after checking it and the options. Nothing is read.
[[nodiscard]] EstimatesRequest plan_decode(const Model& model, Decoder decoder, const Recording& recording,
                                           const DecodeOptions& options);
[[nodiscard]] EstimatesRequest plan_simulation(const Model& model, const Signal& u,
                                               const SimulateOptions& options);

/// Runs these, which are of the same trials, in one read, and scores each against its target.
[[nodiscard]] std::vector<EstimateSums> score_each(const Runner& run, std::vector<EstimatesRequest> requests);

/// Sizes `trials` as a matrix for each trial of the signal, and writes into them. They must outlive the sink.
[[nodiscard]] Sink sink_into(std::vector<Matrix>& trials, const Signal& like, Index channels);

/// Refuses a count of channels, or the presence or absence of u, that the model was not fitted with.
void require_channels(const Model& model, Index ny, Index nu, Index samples);

}  // namespace psidx
