// A learned model against the true one. A model is learned only up to the basis of its state, so the bases
// are aligned first.
#pragma once

#include <utility>

#include "psidx/model.hpp"
#include "psidx/signal.hpp"
#include "psidx/stochastic.hpp"

namespace psidx {

/// The learned matrices for the state T x, where T is the regression of the true model's predicted states on
/// the learned model's. Both run over y and u, less the training means, and their states are held in memory.
/// Direction::backward sets the model's backward half against the truth's backward stochastic model.
/// @throws std::invalid_argument if the sizes differ, or if T is singular.
[[nodiscard]] PSIDX_API StateSpace align(const Model& model, const StochasticModel& truth, const Signal& y,
                                         const Signal& u = {}, Direction direction = Direction::forward);

/// |aligned - true| / |true| in the Frobenius norm, by name; where the true value is zero, |aligned|.
/// It has A, Cy, K and "eigenvalues", those of A in their closest pairing; Gy and Sy if the true A is stable;
/// Cz and CzKf with z; B, Dy and Dz with inputs; and Kf where the model gives it.
[[nodiscard]] PSIDX_API std::vector<std::pair<std::string, double>> parameter_errors(
    const Model& model, const StochasticModel& truth, const Signal& y, const Signal& u = {},
    Direction direction = Direction::forward);

}  // namespace psidx
