// A model's response to its inputs alone, with no noise and no measurements:
//
//   x[k+1] = A x[k] + B u[k]        y[k] = Cy x[k] + Dy u[k]        z[k] = Cz x[k] + Dz u[k]
//
// u, y and z are in the data's units, with their means. So x = 0 is rest with u at its training mean.
#pragma once

#include "psidx/decode.hpp"

namespace psidx {

enum class Outputs { y, z };

struct SimulateOptions {
  Outputs outputs = Outputs::y;
  Matrix x0;  // the state at each trial's start, in one row for all or a row for each; if empty, zero
  Execution execution;
};

/// Streams the response to `sink`, in memory that does not grow with the recording. If A is not stable the
/// response may overflow.
/// @throws std::invalid_argument for a wrong shape, a missing value, or a model without inputs.
PSIDX_API void simulate(const Model& model, const Signal& u, const Sink& sink,
                        const SimulateOptions& options = {});

/// The same into memory: a matrix for each trial.
[[nodiscard]] PSIDX_API std::vector<Matrix> simulate(const Model& model, const Signal& u,
                                                     const SimulateOptions& options = {});

}  // namespace psidx
