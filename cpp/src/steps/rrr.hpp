#pragma once

#include "linalg/dense.hpp"

namespace psidx {

/// The B of rank at most `rank` that minimises |target - source B|, with samples in rows (Izenman, 1975):
/// least squares, then projection on the leading right singular vectors of the fitted values.
/// `tolerance` is that of least_squares.
[[nodiscard]] Mat reduced_rank(In source, In target, Index rank, double tolerance = 1e-13);

}  // namespace psidx
