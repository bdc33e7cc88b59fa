// The one validator of a fit's options and sizes.
#pragma once

#include "fit/training.hpp"
#include "steps/hankel.hpp"

namespace psidx {

/// Refuses all that can be refused before a sample is read.
void validate(const Training& training);

/// The window for these counts of channels, with all of z in its future.
[[nodiscard]] WindowShape window_shape(const FitOptions& options, Index ny, Index nu, Index nz);

struct Orders {
  Index nx = 0, n1 = 0;
  std::vector<std::string> warnings;  // of orders that the window barely carries
};

/// Resolves n1. Refuses orders that the window cannot carry, or that this many windows cannot fix.
[[nodiscard]] Orders checked_orders(const Training& training, const WindowShape& shape, Index windows);

void require_windows(const Training& training, const WindowShape& shape, Index windows);

/// Refuses a fit whose dense matrices would not fit in this machine's memory.
void require_memory(const WindowShape& shape, Index nx, bool qr);

/// How many past values of u stand for a path from u to z: those of two windows.
[[nodiscard]] inline Index input_path_lags(const WindowShape& shape) {
  return (4 * shape.horizon - 1) * shape.nu;
}

/// If no sample were missing.
[[nodiscard]] Index count_windows(const Slices& trials, Index window);

}  // namespace psidx
