// Gauss-Jordan elimination for a Kalman step: linalg/dense.hpp. For variant.cpp alone.
#pragma once

#include "kernels/product.hpp"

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
PSIDX_INLINE void bring_up_pivot(double* a, Index n, Index cols, const double* scales, Index j, Index first) {
  const auto bar_of = [&](Index i) { return (a[i * cols + j] < 0 ? -10 : 10) * a[i * cols + j] / scales[i]; };
  Index best = j;
  double bar = bar_of(j);
  for (Index i = j + 1; i < n; ++i)
    if (a[i * cols + j] > bar * scales[i] || -a[i * cols + j] > bar * scales[i]) bar = bar_of(best = i);
  for (Index c = first; best != j && c < cols; ++c) {
    const double value = a[j * cols + c];
    a[j * cols + c] = a[best * cols + c];
    a[best * cols + c] = value;
  }
}

PSIDX_INLINE void eliminate_column(double* a, Index n, Index cols, const double* scales, double* pivots,
                                   Index j) {
  if (scales) bring_up_pivot(a, n, cols, scales, j, j);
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

constexpr Index kPanelPivots = 8;

/// Several pivots at once. Their own columns are left holding what each row takes of the pivots' rows, and
/// one matrix product then reduces the other columns.
void eliminate_panel(double* a, Index n, Index cols, const double* scales, double* pivots, Index first) {
  constexpr int kVectors = kPanelPivots / kWidth;
  for (Index j = first; j < first + kPanelPivots; ++j) {
    if (scales) bring_up_pivot(a, n, cols, scales, j, first);
    double* own = a + j * cols + first;
    const double pivot = own[j - first];
    if (pivots) pivots[j] = pivot;
    double others[kPanelPivots], reduced[kPanelPivots];
    for (Index c = 0; c < kPanelPivots; ++c) {
      others[c] = c != j - first;
      reduced[c] = (c != j - first ? own[c] : 1) * (pivot != 0 ? 1 / pivot : 0);
    }
    for (double* row = a + first; row < a + n * cols; row += cols) {
      const double multiple = row[j - first];
      PSIDX_UNROLL
      for (int v = 0; v < kVectors * kWidth; v += kWidth)
        store(row + v, load(others + v) * load(row + v) - multiple * load(reduced + v));
    }
    std::memcpy(own, reduced, sizeof reduced);
  }
  constexpr Index kSpan = 128;
  alignas(64) double rows[kPanelPivots][kSpan];
  for (Index left = first + kPanelPivots; left < cols; left += kSpan) {
    const Index span = lesser(kSpan, cols - left);
    for (Index k = 0; k < kPanelPivots; ++k) {
      std::memcpy(rows[k], a + (first + k) * cols + left, sizeof(double) * span);
      std::memset(a + (first + k) * cols + left, 0, sizeof(double) * span);
    }
    strips({kPanelPivots, 1.0, a + first, cols, 1, rows[0], kSpan, a + left, cols, a + left, cols}, n, span);
  }
}

/// A Kalman update's system has n rows of 2 n values, padded to a multiple of four. For a small n its loops
/// would cost more than its arithmetic, so they are unrolled.
template <int N = 8>
void eliminate(double* a, Index n, Index cols, const double* scales, double* pivots) {
  if constexpr (N == 0) {
    Index j = 0;
    for (; j + kPanelPivots <= n && n >= 2 * kPanelPivots; j += kPanelPivots)
      eliminate_panel(a, n, cols, scales, pivots, j);
    for (; j < n; ++j) eliminate_column(a, n, cols, scales, pivots, j);
  } else {
    constexpr Index kCols = (N + 1) / 2 * 4;
    if (n != N || cols != kCols) return eliminate<N - 1>(a, n, cols, scales, pivots);
    PSIDX_UNROLL for (int j = 0; j < N; ++j) eliminate_column(a, N, kCols, scales, pivots, j);
  }
}

}  // namespace
}  // namespace psidx::kernels
