// Estimates from a model and a recording of y. Where y has NaN, they are the optimal ones given the rest.
#pragma once

#include <optional>

#include "psidx/model.hpp"
#include "psidx/signal.hpp"

namespace psidx {

enum class Decoder {
  predict,           // z(k | k - steps)
  filter,            // z(k | k)
  smooth,            // z(k | N), fused
  forward_backward,  // z(k | N), as in the paper
  states,            // x(k | k - steps)
  predict_y,         // y(k | k - steps)
  // These need the model's noises: psidx/uncertainty.hpp. The smoothers estimate each trial's first state.
  filter_states,  // x(k | k)
  smooth_states,  // x(k | N)
  smooth_y,       // Cy x(k | N) + Dy u[k]
};

struct DecodeOptions {
  Index steps = 1;
  /// The state before each trial, in one row for all or a row for each; not for smoothers. If empty it is
  /// zero, or estimated from y if the report's initial_state says so.
  Matrix x0;
  Execution execution;
  /// For Decoder::smooth: row k is z(k | k + lag), or given what there is near a trial's end. 0 is the
  /// filter.
  std::optional<Index> lag = std::nullopt;
};

/// Receives the estimates for the rows of a trial from `begin` on. It is called from several threads at
/// once, in no fixed order, and once for each row.
using Sink = std::function<void(Index trial, Index begin, View estimates)>;

/// Streams estimates to `sink`, in memory that does not grow with the recording.
/// @throws std::invalid_argument for a wrong shape, an infinite value, or a decoder that the model lacks.
PSIDX_API void decode(const Model& model, Decoder decoder, const Signal& y, const Signal& u, const Sink& sink,
                      const DecodeOptions& options = {});

/// The same into memory: a matrix for each trial.
[[nodiscard]] PSIDX_API std::vector<Matrix> decode(const Model& model, Decoder decoder, const Signal& y,
                                                   const Signal& u = {}, const DecodeOptions& options = {});

/// For one trial in memory, with the default options.
[[nodiscard]] PSIDX_API Matrix predict(const Model& model, View y, View u = {});
[[nodiscard]] PSIDX_API Matrix filter(const Model& model, View y, View u = {});
[[nodiscard]] PSIDX_API Matrix smooth(const Model& model, View y, View u = {});

/// The coefficient of determination of each channel, over all trials. NaN in z is skipped; a channel that
/// is then constant or empty scores NaN.
[[nodiscard]] PSIDX_API std::vector<double> r2(const Signal& z, const Signal& estimate);

}  // namespace psidx
