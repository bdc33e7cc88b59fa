// Gauss-Jordan elimination for a Kalman step: linalg/dense.hpp. For variant.cpp alone.
#pragma once

#include "kernels/vector.hpp"

namespace psidx::kernels {
namespace {

/// Vectors * W columns from `at`. The pivot's row stays in registers.
template <int Vectors, int W>
PSIDX_INLINE void reduce_columns(double* a, Index n, Index cols, Index j, double inverse, Index at) {
  Pack<W> pivot[Vectors];
  PSIDX_UNROLL for (int v = 0; v < Vectors; ++v) pivot[v] = inverse * load<W>(a + j * cols + at + v * W);
  for (Index i = 0; i < n; ++i) {
    double* row = a + i * cols;
    const double multiple = row[j];
    PSIDX_UNROLL for (int v = 0; v < Vectors; ++v)
        store(row + at + v * W, load<W>(row + at + v * W) - multiple * pivot[v]);
  }
  PSIDX_UNROLL for (int v = 0; v < Vectors; ++v) store(a + j * cols + at + v * W, pivot[v]);
}

/// Threshold pivoting: a row is swapped in only for an entry ten times larger. That is rare, so the scale of
/// a row's position stands for the row's own.
PSIDX_INLINE void bring_up_pivot(double* a, Index n, Index cols, const double* scales, Index j) {
  const auto bar_of = [&](Index i) { return (a[i * cols + j] < 0 ? -10 : 10) * a[i * cols + j] / scales[i]; };
  Index best = j;
  double bar = bar_of(j);
  for (Index i = j + 1; i < n; ++i)
    if (a[i * cols + j] > bar * scales[i] || -a[i * cols + j] > bar * scales[i]) bar = bar_of(best = i);
  for (Index c = j; best != j && c < cols; ++c) {
    const double value = a[j * cols + c];
    a[j * cols + c] = a[best * cols + c];
    a[best * cols + c] = value;
  }
}

PSIDX_INLINE void eliminate_column(double* a, Index n, Index cols, const double* scales, double* pivots,
                                   Index j) {
  if (scales) bring_up_pivot(a, n, cols, scales, j);
  const double pivot = a[j * cols + j];
  const double inverse = pivot != 0 ? 1 / pivot : 0;
  if (pivots) pivots[j] = pivot;
  // From the right, so that column j, which holds the multiples, is the last to change.
  Index end = cols;
  for (; end > j + 1 && end % 2; --end) reduce_columns<1, 1>(a, n, cols, j, inverse, end - 1);
  for (; end > j + 1 && end % kWidth; end -= 2) reduce_columns<1, 2>(a, n, cols, j, inverse, end - 2);
  for (; end - 3 * kWidth > j + 1; end -= 4 * kWidth)
    reduce_columns<4, kWidth>(a, n, cols, j, inverse, end - 4 * kWidth);
  for (; end - kWidth > j + 1; end -= 2 * kWidth)
    reduce_columns<2, kWidth>(a, n, cols, j, inverse, end - 2 * kWidth);
  if (end > j + 1) reduce_columns<1, kWidth>(a, n, cols, j, inverse, end - kWidth);
}

/// A Kalman update's system has n rows of 2 n values, padded to a multiple of four. For a small n its loops
/// would cost more than its arithmetic, so they are unrolled.
template <int N = 8>
void eliminate(double* a, Index n, Index cols, const double* scales, double* pivots) {
  if constexpr (N == 0) {
    for (Index j = 0; j < n; ++j) eliminate_column(a, n, cols, scales, pivots, j);
  } else {
    constexpr Index kCols = (N + 1) / 2 * 4;
    if (n != N || cols != kCols) return eliminate<N - 1>(a, n, cols, scales, pivots);
    PSIDX_UNROLL for (int j = 0; j < N; ++j) eliminate_column(a, N, kCols, scales, pivots, j);
  }
}

}  // namespace
}  // namespace psidx::kernels
