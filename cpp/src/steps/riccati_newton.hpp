#pragma once

#include "steps/riccati_equation.hpp"

namespace psidx::riccati {

/// Newton's method (Hewer, 1971), from one stabilising gain after another until it converges. Every iterate
/// is stabilising and only Se is ever factored, so neither a singular R nor Q - S R^-1 S' = 0 can draw it to
/// another solution.
[[nodiscard]] Best search(const Equation& e);

}  // namespace psidx::riccati
