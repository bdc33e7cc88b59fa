// Kernels that sweep a matrix once, row by row. For variant.cpp alone.
#pragma once

#include "kernels/vector.hpp"

namespace psidx::kernels {
namespace {

template <int Rows>
PSIDX_INLINE void dot_rows(const double* a, Index lda, Index cols, const double* x, double* out) {
  Wide even[Rows] = {};
  Wide odd[Rows] = {};
  Index j = 0;
  for (; j + 2 * kWidth <= cols; j += 2 * kWidth) {
    const Wide first = load(x + j);
    const Wide second = load(x + j + kWidth);
    PSIDX_UNROLL for (int r = 0; r < Rows; ++r) {
      even[r] = even[r] + load(a + r * lda + j) * first;
      odd[r] = odd[r] + load(a + r * lda + j + kWidth) * second;
    }
  }
  PSIDX_UNROLL for (int r = 0; r < Rows; ++r) {
    double sum = total(even[r] + odd[r]);
    for (Index t = j; t < cols; ++t) sum += a[r * lda + t] * x[t];
    out[r] = sum;
  }
}

void dots(const double* a, Index lda, Index rows, Index cols, const double* x, double* out) {
  Index i = 0;
  for (; i + 4 <= rows; i += 4) dot_rows<4>(a + i * lda, lda, cols, x, out + i);
  for (; i < rows; ++i) dot_rows<1>(a + i * lda, lda, cols, x, out + i);
}

/// From column j on, with the most and the widest vectors that fit. They are summed in registers.
template <int Vectors, int W>
PSIDX_INLINE void combine_from(Index j, const double* a, Index lda, Index rows, Index cols, double alpha,
                               const double* weights, double* out) {
  for (; j + Vectors * W <= cols; j += Vectors * W) {
    Pack<W> sum[Vectors] = {};
    for (Index i = 0; i < rows; ++i) {
      PSIDX_UNROLL for (int v = 0; v < Vectors; ++v) sum[v] =
          sum[v] + weights[i] * load<W>(a + i * lda + j + v * W);
    }
    PSIDX_UNROLL for (int v = 0; v < Vectors; ++v)
        store(out + j + v * W, load<W>(out + j + v * W) + alpha * sum[v]);
  }
  if constexpr (Vectors > 1)
    combine_from<Vectors / 2, W>(j, a, lda, rows, cols, alpha, weights, out);
  else if constexpr (W > 1)
    combine_from<1, W / 2>(j, a, lda, rows, cols, alpha, weights, out);
}

void combine(const double* a, Index lda, Index rows, Index cols, double alpha, const double* weights,
             double* __restrict out) {
  if (rows * cols <= 4096 && cols <= 64)  // a Kalman step's
    return combine_from<8, kWidth>(0, a, lda, rows, cols, alpha, weights, out);
  Index i = 0;
  for (; i + 4 <= rows; i += 4) {
    const double* p = a + i * lda;
    const double w0 = alpha * weights[i];
    const double w1 = alpha * weights[i + 1];
    const double w2 = alpha * weights[i + 2];
    const double w3 = alpha * weights[i + 3];
    for (Index j = 0; j < cols; ++j)
      out[j] += w0 * p[j] + w1 * p[lda + j] + w2 * p[2 * lda + j] + w3 * p[3 * lda + j];
  }
  for (; i < rows; ++i) {
    const double w = alpha * weights[i];
    for (Index j = 0; j < cols; ++j) out[j] += w * a[i * lda + j];
  }
}

void deflate(double* __restrict a, Index lda, Index rows, Index cols, const double* weights,
             const double* __restrict x) {
  for (Index i = 0; i < rows; ++i) {
    const double w = weights[i];
    for (Index j = 0; j < cols; ++j) a[i * lda + j] -= w * x[j];
  }
}

bool any_beyond(const double* a, Index lda, Index rows, Index cols, const double* limits) {
  Index count = 0;
  for (Index i = 0; i < rows; ++i, a += lda)
    for (Index j = 0; j < cols; ++j) count += (a[j] > limits[j]) | (a[j] < -limits[j]);
  return count > 0;
}

void zero_nans(double* values, Index count) {
  for (Index i = 0; i < count; ++i) values[i] = values[i] == values[i] ? values[i] : 0;
}

/// With the widest vectors that fit in a row. The last of them may overlap the one before.
template <int W = kWidth>
bool centre(const double* src, Index lds, const double* mean, const double* scales, double* dst, Index ldd,
            Index rows, Index cols) {
  if constexpr (W > 1)
    if (cols < W) return centre<W / 2>(src, lds, mean, scales, dst, ldd, rows, cols);
  constexpr Index kAhead = 512;  // a page, since the CPU's own prefetcher stops at the end of each
  constexpr double kLargest = 1.7976931348623157e308;  // times a scaled value over 1, it overflows
  Pack<W> all = {};  // zero times anything not finite is NaN, which then stays in the sum
  for (Index i = 0; i < rows; ++i, src += lds, dst += ldd) {
    Pack<W> row = {};
    for (Index next = 0; next < cols; next += W) {
      const Index j = lesser(next, cols - W);
      prefetch(src + j + kAhead);
      prefetch(dst + j + kAhead);
      const Pack<W> v = load<W>(src + j) - load<W>(mean + j);
      store(dst + j, v);
      row = row + 0.0 * (kLargest * (v * load<W>(scales + j)));
    }
    all = all + row;
  }
  double parts[W];
  store(parts, all);
  for (double part : parts)
    if (part != 0) return false;
  return true;
}

/// `Vectors` side by side stay in registers down a band of rows, which stays in the cache.
template <int Vectors, int W>
PSIDX_INLINE void describe_columns(const double* src, Index lds, Index rows, Index j, const double* origin,
                                   double* const (&totals)[4]) {
  Pack<W> found[4][Vectors];
  PSIDX_UNROLL for (int v = 0; v < Vectors; ++v) {
    PSIDX_UNROLL for (int k = 0; k < 4; ++k) found[k][v] = load<W>(totals[k] + j + v * W);
  }
  for (Index i = 0; i < rows; ++i) {
    PSIDX_UNROLL for (int v = 0; v < Vectors; ++v) {
      if (v == 0) prefetch(src + rows * (lds + j) + i * Vectors * W);  // the next band, in its own order
      const Pack<W> value = load<W>(src + i * lds + j + v * W);
      const Pack<W> deviation = value - load<W>(origin + j + v * W);
      found[0][v] = found[0][v] + deviation;
      found[1][v] = found[1][v] + deviation * deviation;
      found[2][v] = where_less(value, found[2][v], value, found[2][v]);
      found[3][v] = where_less(found[3][v], value, value, found[3][v]);
    }
  }
  PSIDX_UNROLL for (int v = 0; v < Vectors; ++v) {
    PSIDX_UNROLL for (int k = 0; k < 4; ++k) store(totals[k] + j + v * W, found[k][v]);
  }
}

void describe(const double* src, Index lds, Index rows, Index cols, const double* origin, double* sum,
              double* squares, double* least, double* greatest) {
  constexpr Index kBand = 24;
  double* const totals[] = {sum, squares, least, greatest};
  for (Index top = 0; top < rows; top += kBand, src += kBand * lds) {
    const Index n = lesser(kBand, rows - top);
    Index j = 0;
    for (; j + 2 * kWidth <= cols; j += 2 * kWidth)
      describe_columns<2, kWidth>(src, lds, n, j, origin, totals);
    for (; j + 4 <= cols; j += 4) describe_columns<2, 2>(src, lds, n, j, origin, totals);
    for (; j + 2 <= cols; j += 2) describe_columns<1, 2>(src, lds, n, j, origin, totals);
    if (j < cols) describe_columns<1, 1>(src, lds, n, j, origin, totals);
  }
}

/// From column j on, with the widest vectors that fit.
template <int W>
void compare_from(const Comparison& c, Index j) {
  for (; j + W <= c.cols; j += W) {
    double ones[W];
    for (double& one : ones) one = 1;
    Pack<W> sums[7] = {};
    for (Index i = 0; i < c.rows; ++i) {
      const Pack<W> value = load<W>(c.truth + i * c.ldt + j), guess = load<W>(c.estimate + i * c.lde + j);
      const auto if_measured = [&](Pack<W> term) {
        return where_less(-1.0 * value * value, load<W>(ones), term, Pack<W>{});
      };
      const Pack<W> a = if_measured(value - load<W>(c.origins[0] + j)),
                    b = if_measured(guess - load<W>(c.origins[1] + j));
      const Pack<W> error = if_measured(value - guess);
      const Pack<W> terms[] = {if_measured(load<W>(ones)), error * error, a, a * a, b, b * b, a * b};
      PSIDX_UNROLL for (int k = 0; k < 7; ++k) sums[k] = sums[k] + terms[k];
    }
    for (int k = 0; k < 7; ++k) store(c.sums[k] + j, load<W>(c.sums[k] + j) + sums[k]);
  }
  if constexpr (W > 1) compare_from<W / 2>(c, j);
}

void compare(const Comparison& c) { compare_from<kWidth>(c, 0); }

void copy_rows(const double* src, Index lds, double* dst, Index ldd, Index rows, Index cols) {
  for (Index i = 0; i < rows && cols > 0; ++i)
    std::memcpy(dst + i * ldd, src + i * lds, sizeof(double) * cols);
}

}  // namespace
}  // namespace psidx::kernels
