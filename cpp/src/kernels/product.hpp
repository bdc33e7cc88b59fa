// The register-blocked matrix product, and the state recursion built on it. For variant.cpp alone.
#pragma once

#include "kernels/vector.hpp"

namespace psidx::kernels {
namespace {

constexpr int kTileRows = 6;
constexpr int kTileVectors = kWidth == 8 ? 4 : 2;  // AVX-512 has twice the registers
constexpr Index kTileCols = kTileVectors * kWidth;

/// For the result from (i, j) on.
PSIDX_INLINE Operands from_entry(Operands o, Index i, Index j) {
  o.a += i * o.a_row;
  o.b += j;
  o.out += i * o.ldout + j;
  if (o.in) o.in += i * o.ldin + j;
  return o;
}

/// Rows by `cols` entries of the result from (i, j) on, summed in registers. The last vector ends at the last
/// column, so it may overlap the one before.
template <int Rows, int Vectors, int W>
PSIDX_INLINE void tile(const Operands& o, const double* a, Index i, Index j, Index cols) {
  const auto column = [cols](int v) { return v == Vectors - 1 ? cols - W : v * W; };
  Pack<W> sum[Rows][Vectors];
  PSIDX_UNROLL for (int r = 0; r < Rows; ++r) {
    PSIDX_UNROLL for (int v = 0; v < Vectors; ++v) sum[r][v] = Pack<W>{};
  }
  const Index a_row = o.a_row, a_col = o.a_col, ldb = o.ldb, depth = o.k;
  const double* b = o.b + j;
  if (depth > 16 && o.in) {
    PSIDX_UNROLL for (int r = 0; r < Rows; ++r) {
      PSIDX_UNROLL for (int v = 0; v < Vectors; ++v) prefetch(o.in + (i + r) * o.ldin + j + column(v));
    }
  }
  for (Index p = 0; p < depth; ++p) {
    prefetch(a + Rows * (2 * a_row + p));  // two strips on, where A's rows follow one another
    Pack<W> right[Vectors];
    PSIDX_UNROLL for (int v = 0; v < Vectors; ++v) right[v] = load<W>(b + p * ldb + column(v));
    PSIDX_UNROLL for (int r = 0; r < Rows; ++r) {
      const double left = a[p * a_col + r * a_row];
      PSIDX_UNROLL for (int v = 0; v < Vectors; ++v) sum[r][v] = sum[r][v] + left * right[v];
    }
  }
  const double alpha = o.alpha;
  const Index ldin = o.ldin, ldout = o.ldout;
  double* out = o.out + i * ldout + j;
  if (o.in) {
    const double* in = o.in + i * ldin + j;
    PSIDX_UNROLL for (int r = 0; r < Rows; ++r) {
      PSIDX_UNROLL for (int v = 0; v < Vectors; ++v) sum[r][v] =
          load<W>(in + r * ldin + column(v)) + alpha * sum[r][v];
      PSIDX_UNROLL for (int v = 0; v < Vectors; ++v) store(out + r * ldout + column(v), sum[r][v]);
    }
  } else {
    PSIDX_UNROLL for (int r = 0; r < Rows; ++r) {
      PSIDX_UNROLL for (int v = 0; v < Vectors; ++v) store(out + r * ldout + column(v), alpha * sum[r][v]);
    }
  }
}

/// The tile with the fewest vectors that cover these columns, and with the widest that fit in them.
template <int Rows, int Vectors, int W>
PSIDX_INLINE void fitted_tile(const Operands& o, const double* a, Index i, Index j, Index cols) {
  if (cols == Vectors * W)  // a constant width makes faster code
    tile<Rows, Vectors, W>(o, a, i, j, Vectors * W);
  else if (Vectors > 1 && cols > (Vectors - 1) * W)
    tile<Rows, Vectors, W>(o, a, i, j, cols);
  else if constexpr (Vectors > 1)
    fitted_tile<Rows, Vectors - 1, W>(o, a, i, j, cols);
  else if constexpr (W > 1)
    fitted_tile<Rows, W == 2 ? 1 : 2, W / 2>(o, a, i, j, cols);
}

/// Rows i to i + Rows of the result, over all n columns.
template <int Rows>
void strip(const Operands& o, const double* a, Index i, Index n) {
  constexpr int kVectors = Rows == 1 ? 8 : Rows <= 3 ? 4 : kTileVectors;
  Index j = 0;
  for (; j + kVectors * kWidth <= n; j += kVectors * kWidth)
    tile<Rows, kVectors, kWidth>(o, a, i, j, kVectors * kWidth);
  if (j < n) fitted_tile<Rows, kVectors, kWidth>(o, a, i, j, n - j);
}

/// Seven or eight rows are split evenly, since a strip of one or two cannot hide the FMA latency.
PSIDX_INLINE Index strip_rows(Index left) { return left == 7 || left == 8 ? 4 : lesser(left, kTileRows); }

/// strip<Rows> is entry Rows - 1.
constexpr decltype(&strip<1>) kStrips[] = {strip<1>, strip<2>, strip<3>, strip<4>, strip<5>, strip<6>};

PSIDX_INLINE void strips(const Operands& o, Index m, Index n) {
  Index i = 0;
  // With one vector of columns, it takes eight rows to hide the FMA latency.
  for (; n == kWidth && m - i >= 8; i += 8) tile<8, 1, kWidth>(o, o.a + i * o.a_row, i, 0, kWidth);
  for (; i < m; i += strip_rows(m - i)) kStrips[strip_rows(m - i) - 1](o, o.a + i * o.a_row, i, n);
}

/// Copies A strip by strip, each (k, rows): the order in which the tiles read it.
void pack_left(const Operands& o, Index m, double* packed) {
  for (Index i = 0, rows = 0; i < m; i += rows) {
    rows = strip_rows(m - i);
    const double* a = o.a + i * o.a_row;
    double* to = packed + i * o.k;
    if (rows == kTileRows && o.a_row == 1) {
      for (Index p = 0; p < o.k; ++p) std::memcpy(to + p * kTileRows, a + p * o.a_col, kTileRows * 8);
    } else {
      for (Index p = 0; p < o.k; ++p)
        for (Index r = 0; r < rows; ++r) to[p * rows + r] = a[p * o.a_col + r * o.a_row];
    }
  }
}

/// Copies columns of B by tiles of fixed width, which the compiler cannot turn into a call to memcpy for each
/// short row.
void pack_right(const Operands& o, Index cols, double* packed) {
  Index j = 0;
  for (; j + kTileCols <= cols; j += kTileCols)
    for (Index p = 0; p < o.k; ++p) {
      const double* from = o.b + p * o.ldb + j;
      prefetch(from + cols + kTileCols - 1);
      PSIDX_UNROLL for (int v = 0; v < kTileVectors; ++v)
          store(packed + p * cols + j + v * kWidth, load(from + v * kWidth));
    }
  for (; j < cols; j += kWidth)
    for (Index p = 0; p < o.k; ++p) store(packed + p * cols + j, load(o.b + p * o.ldb + j));
}

constexpr Index kCacheDoubles = 2048;  // what a panel of B may take of the first-level cache

/// One panel of at most kPanelRows by kPanelDepth of A.
void panel(Operands o, Index m, Index n, double* scratch) {
  if (m <= 2 * kTileRows || o.k * n <= kCacheDoubles) return strips(o, m, n);
  const bool packed = scratch && o.a_col > 32 && n > 4 * kTileCols;
  if (packed) {
    pack_left(o, m, scratch);
    o.a_row = 1;
  }
  alignas(64) double right[kPanelDepth * kTileCols];
  const Index fit = kCacheDoubles / (o.k * kTileCols);
  const Index span = (fit > 1 ? fit - 1 : 1) * kTileCols;
  for (Index j = 0; j < n; j += span) {
    const Index cols = lesser(span, n - j);
    Operands part = from_entry(o, 0, j);
    if (cols % kWidth == 0 && cols * o.k <= kPanelDepth * kTileCols) {
      pack_right(part, cols, right);
      part.b = right;
      part.ldb = cols;
    }
    if (!packed) strips(part, m, cols);
    for (Index i = 0; packed && i < m; i += part.a_col) {
      part.a_col = strip_rows(m - i);
      kStrips[part.a_col - 1](part, scratch + i * o.k, i, cols);
    }
  }
}

/// With one or two columns a tile would leave most lanes empty, so the vectors run along A's rows instead.
template <int Cols>
void narrow(const Operands& o, Index m) {
  constexpr int kRows = 4;
  alignas(64) double right[Cols][kPanelDepth];
  for (Index p = 0; p < o.k; ++p)
    for (int c = 0; c < Cols; ++c) right[c][p] = o.alpha * o.b[p * o.ldb + c];
  Index i = 0;
  for (; i + kRows <= m; i += kRows) {
    const double* a = o.a + i * o.a_row;
    Wide sum[kRows][Cols] = {};
    for (Index p = 0; p < o.k; p += kWidth) {
      PSIDX_UNROLL for (int r = 0; r < kRows; ++r) {
        const Wide left = load(a + r * o.a_row + p);
        PSIDX_UNROLL for (int c = 0; c < Cols; ++c) sum[r][c] = sum[r][c] + left * load(right[c] + p);
      }
    }
    PSIDX_UNROLL for (int r = 0; r < kRows; ++r) {
      const Operands row = from_entry(o, i + r, 0);
      PSIDX_UNROLL for (int c = 0; c < Cols; ++c) row.out[c] = (row.in ? row.in[c] : 0) + total(sum[r][c]);
    }
  }
  if (i < m) strips(from_entry(o, i, 0), m - i, Cols);
}

void gemm(const Operands& o, Index m, Index n, double* scratch) {
  // A Kalman step's, which no blocking would help.
  if (m <= 32 && o.k <= 32 && n <= 32) return strips(o, m, n);
  if (n <= 2 && o.a_col == 1 && m >= 64 && o.k >= 8 && o.k <= kPanelDepth && o.k % kWidth == 0)
    return n == 1 ? narrow<1>(o, m) : narrow<2>(o, m);
  // A few vectors stay in the cache however long they are, and A is read fastest along whole rows.
  if (o.a_col == 1 && o.ldb <= 8) return strips(o, m, n);
  // A thin result walks B once per strip, so a short panel keeps it in the first-level cache. If B comes from
  // memory, the prefetcher can follow only a few of its rows.
  const bool thin = m <= 2 * kTileRows && o.a_col != 1;
  const Index limit = !thin ? kPanelDepth : m <= 8 && o.ldb > 1024 ? 8 : 64;
  const Index panels = o.k > limit ? (o.k + limit - 1) / limit : 1;
  const Index depth = (o.k + panels - 1) / panels;
  for (Index q = 0, p = 0; q < panels; ++q, p += depth) {
    Operands layer = o;
    layer.k = lesser(depth, o.k - p);
    layer.a += p * o.a_col;
    layer.b += p * o.ldb;
    if (q > 0) layer.in = o.out;
    for (Index i = 0, rows = 0; i < m; i += rows) {
      const Index left = m - i;
      rows = left <= kPanelRows ? left : left < kPanelRows + 24 ? kPanelRows / 2 : kPanelRows;
      panel(from_entry(layer, i, 0), rows, n, scratch);
    }
  }
}

void recur(const Recurrence& r) {
  if (!r.carry) {
    for (Index t = 0; t < r.count; ++t) {
      double* now = r.x + t * r.step;
      double* next = now + r.step;
      strips({r.nx, 1.0, now, r.lane_stride, 1, r.ft, r.nx, next, r.lane_stride, next, r.lane_stride},
             r.lanes, r.nx);
    }
    return;
  }
  const Index size = r.lanes * r.nx;
  std::memset(r.carry, 0, static_cast<std::size_t>(2 * size) * sizeof(double));
  for (Index t = 0; t < r.count; ++t) {
    const Index to = (r.count - 1 - t) % 2;
    strips({r.nx, 1.0, r.carry + (1 - to) * size, r.nx, 1, r.ft, r.nx, r.x + (t + 1) * r.step, r.lane_stride,
            r.carry + to * size, r.nx},
           r.lanes, r.nx);
  }
}

}  // namespace
}  // namespace psidx::kernels
