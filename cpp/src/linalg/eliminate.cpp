#include "linalg/eliminate.hpp"

#include <cmath>

#include "kernels/kernels.hpp"

namespace psidx {
namespace {

/// Threshold pivoting: a row is swapped in only for an entry this many times larger.
constexpr double kSwapRatio = 10;
/// Rows that one call of the kernel reduces. Their multipliers lie on the stack.
constexpr Index kBatch = 64;

/// Rows are swapped rarely, so the scale of a row's position stands for the row's own.
void bring_up_pivot(double* a, Index n, Index cols, const double* scales, Index j) {
  Index best = j;
  for (Index i = j + 1; i < n; ++i)
    if (std::abs(a[i * cols + j]) * scales[best] > kSwapRatio * std::abs(a[best * cols + j]) * scales[i])
      best = i;
  if (best != j) std::swap_ranges(a + j * cols + j, a + (j + 1) * cols, a + best * cols + j);
}

}  // namespace

void eliminate(double* a, Index n, Index cols, const double* scales) {
  const kernels::Table& kernel = kernels::active();
  for (Index j = 0; j < n; ++j) {
    if (scales) bring_up_pivot(a, n, cols, scales, j);
    double* row = a + j * cols;
    const double inverse = row[j] != 0 ? 1 / row[j] : 0;
    for (Index c = j + 1; c < cols; ++c) row[c] *= inverse;
    const auto reduce = [&](Index begin, Index end) {
      double multipliers[kBatch];
      for (Index top = begin; top < end; top += kBatch) {
        const Index count = std::min(kBatch, end - top);
        for (Index i = 0; i < count; ++i) multipliers[i] = a[(top + i) * cols + j];
        kernel.deflate(a + top * cols + j + 1, cols, count, cols - j - 1, multipliers, row + j + 1);
      }
    };
    reduce(0, j);
    reduce(j + 1, n);
  }
}

}  // namespace psidx
