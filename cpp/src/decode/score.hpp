// Scoring estimates that are already made.
#pragma once

#include "passes/score.hpp"

namespace psidx {

/// Over these rows of z, and of an estimate that must have z's shape.
[[nodiscard]] ScoreSums score(const Signal& z, const Signal& estimate, const Slices& rows);

}  // namespace psidx
