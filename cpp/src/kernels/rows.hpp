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

void combine(const double* a, Index lda, Index rows, Index cols, double alpha, const double* weights,
             double* __restrict out) {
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

bool centre(const double* src, Index lds, const double* mean, double* dst, Index ldd, Index rows,
            Index cols) {
  // Zero times anything not finite is NaN, which then stays in the sum.
  Wide wide = {};
  double narrow = 0;
  for (Index i = 0; i < rows; ++i) {
    const double* from = src + i * lds;
    double* to = dst + i * ldd;
    Wide row = {};
    double rest = 0;
    Index j = 0;
    for (; j + kWidth <= cols; j += kWidth) {
      const Wide v = load(from + j) - load(mean + j);
      store(to + j, v);
      row = row + 0.0 * v;
    }
    for (; j < cols; ++j) {
      to[j] = from[j] - mean[j];
      rest += 0.0 * to[j];
    }
    wide = wide + row;
    narrow += rest;
  }
  return total(wide) + narrow == 0;
}

template <int Rows>
PSIDX_INLINE void describe_rows(const double* __restrict src, Index lds, Index cols,
                                const double* __restrict origin, double* __restrict sum,
                                double* __restrict squares, double* __restrict least,
                                double* __restrict greatest) {
  for (Index j = 0; j < cols; ++j) {
    double s = 0;
    double q = 0;
    double lo = least[j];
    double hi = greatest[j];
    PSIDX_UNROLL for (int r = 0; r < Rows; ++r) {
      const double v = src[r * lds + j];
      const double d = v - origin[j];
      s += d;
      q += d * d;
      lo = v < lo ? v : lo;
      hi = v > hi ? v : hi;
    }
    sum[j] += s;
    squares[j] += q;
    least[j] = lo;
    greatest[j] = hi;
  }
}

void describe(const double* src, Index lds, Index rows, Index cols, const double* origin, double* sum,
              double* squares, double* least, double* greatest) {
  Index i = 0;
  for (; i + 4 <= rows; i += 4)
    describe_rows<4>(src + i * lds, lds, cols, origin, sum, squares, least, greatest);
  for (; i < rows; ++i) describe_rows<1>(src + i * lds, lds, cols, origin, sum, squares, least, greatest);
}

}  // namespace
}  // namespace psidx::kernels
