#include "linalg/eliminate.hpp"

#include <cmath>

#include "kernels/kernels.hpp"

namespace psidx {
namespace {

/// Threshold pivoting: a row is swapped in only for an entry this many times larger.
constexpr double kSwapRatio = 10;

/// Rows are swapped rarely, so the scale of a row's position stands for the row's own.
void bring_up_pivot(double* a, Index n, Index cols, const double* scales, Index j) {
  Index best = j;
  double bar = kSwapRatio * std::abs(a[j * cols + j]) / scales[j];
  for (Index i = j + 1; i < n; ++i) {
    if (!(std::abs(a[i * cols + j]) > bar * scales[i])) continue;
    best = i;
    bar = kSwapRatio * std::abs(a[i * cols + j]) / scales[i];
  }
  if (best != j) std::swap_ranges(a + j * cols + j, a + (j + 1) * cols, a + best * cols + j);
}

}  // namespace

void eliminate(double* a, Index n, Index cols, const double* scales, double* pivots) {
  const kernels::Table& kernel = kernels::active();
  for (Index j = 0; j < n; ++j) {
    if (scales) bring_up_pivot(a, n, cols, scales, j);
    const double pivot = a[j * cols + j];
    kernel.reduce(a, n, cols, j, pivot != 0 ? 1 / pivot : 0);
    if (pivots) pivots[j] = pivot;
  }
}

}  // namespace psidx
