#pragma once

#include "kernels/kernels.hpp"
#include "linalg/dense.hpp"

namespace psidx {

/// Gauss-Jordan elimination, in place and without allocating. `a` has n contiguous rows of `cols` values; the
/// square system in its first n columns is solved for the others.
///
/// A pivot is the entry that is largest relative to `scales`, or the diagonal one if that is null.
/// `pivots`, unless it is null, is given their values.
inline void eliminate(double* a, Index n, Index cols, const double* scales, double* pivots = nullptr) {
  kernels::active().eliminate(a, n, cols, scales, pivots);
}

}  // namespace psidx
