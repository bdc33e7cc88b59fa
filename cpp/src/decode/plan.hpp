// Decoding is one pass: run the model's recursions, and apply one linear read-out.
#pragma once

#include "model/data.hpp"
#include "passes/runner.hpp"

namespace psidx {

/// A decoder as a linear map of the centred samples and the states.
[[nodiscard]] Readout readout_of(const Model& model, Decoder decoder);

/// The pass that decodes these trials of a recording that is known to suit the model.
[[nodiscard]] EstimatesPass decoding_pass(const Model& model, Decoder decoder, Slices trials,
                                          const DecodeOptions& options);

/// The same for a whole recording of y and u, after checking it and the options. Nothing is read.
[[nodiscard]] EstimatesPass plan_decode(const Model& model, Decoder decoder, const Recording& recording,
                                        const DecodeOptions& options);

/// Runs the scans that a decoding pass needs, and then the pass.
template <class Kind>
typename Kind::Result scan_and_run(const Runner& run, Kind pass) {
  pass.recursions = run.scan(pass.reading, std::move(pass.recursions));
  return run(std::move(pass));
}

/// Refuses a count of channels, or the presence or absence of u, that the model was not fitted with.
void require_channels(const Model& model, Index ny, Index nu, Index samples);

/// The means of [y's channels in use, u].
[[nodiscard]] Vec centre_of(const Model& model);

}  // namespace psidx
