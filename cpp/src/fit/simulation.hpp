// Fitting for simulation: A, B, Cy and Dy are refined until u alone gives y as nearly as it can.
//
// The output error takes no account of the noise's colour, so where the model is right the subspace estimate
// is the better one. The refined one replaces it only if it gains more than fitting the noise would.
#pragma once

#include "fit/dynamics.hpp"

namespace psidx {

/// The same model, unless the options' focus is simulation. A is then stable.
[[nodiscard]] Forward refit_for_simulation(const Training& training, Forward forward);

/// The largest modulus that a refined pole may have. The data cannot tell a slower one from an integrator.
[[nodiscard]] double slowest_pole(const Screened& data);

}  // namespace psidx
