// A simulation is the prediction of a model that reads no channel of y.
#pragma once

#include "decode/plan.hpp"
#include "psidx/simulate.hpp"

namespace psidx {

/// The pass that simulates all of u, after checking it and the options. It reads only the recording's u.
[[nodiscard]] EstimatesPass plan_simulation(const Model& model, const Signal& u,
                                            const SimulateOptions& options);

/// Simulates these trials, each from x = 0, and gives the R2 of each channel of y or z. It is minus infinity
/// where the simulation overflows.
[[nodiscard]] std::vector<double> simulation_r2(const Runner& run, const Model& model, Outputs outputs,
                                                Slices trials, const Execution& execution);

}  // namespace psidx
