// A Fourier transform of many channels at once, a channel in each vector lane. For variant.cpp alone.
#pragma once

#include "kernels/vector.hpp"

namespace psidx::kernels {
namespace {

/// Two radix-2 levels, on four rows that are q doubles apart. `w` holds the cosine and the sine by which each
/// of the last three is then turned, unless it is null.
PSIDX_INLINE void butterflies(double* re, double* im, Index q, Index cols, const double* w) {
  for (double* const end = re + cols; re < end; re += kWidth, im += kWidth) {
    const auto put = [&](int row, Wide r, Wide i) {
      store(re + row * q, w ? w[2 * row - 2] * r - w[2 * row - 1] * i : r);
      store(im + row * q, w ? w[2 * row - 2] * i + w[2 * row - 1] * r : i);
    };
    const Wide r0 = load(re), r1 = load(re + q), r2 = load(re + 2 * q), r3 = load(re + 3 * q);
    const Wide ar = r0 + r2, br = r0 - r2, cr = r1 + r3, dr = r1 - r3;
    const Wide i0 = load(im), i1 = load(im + q), i2 = load(im + 2 * q), i3 = load(im + 3 * q);
    const Wide ai = i0 + i2, bi = i0 - i2, ci = i1 + i3, di = i1 - i3;
    store(re, ar + cr);
    store(im, ai + ci);
    put(1, ar - cr, ai - ci);
    put(2, br + di, bi - dr);
    put(3, br - di, bi + dr);
  }
}

/// Decimation in frequency, depth first so that it soon fits in the cache. The last level needs no twiddles.
void transform(double* re, double* im, Index n, Index cols, const double* twiddles, Index stride) {
  const Index q = n / 4 * cols;
  butterflies(re, im, q, cols, nullptr);
  for (Index t = 1; t < n / 4; ++t) {
    const double *one = twiddles + 2 * t * stride, *two = one + 2 * t * stride, *three = two + 2 * t * stride;
    const double w[] = {two[0], two[1], one[0], one[1], three[0], three[1]};
    butterflies(re + t * cols, im + t * cols, q, cols, w);
  }
  for (Index at = 0; at < 4 * q; at += q) {
    if (n > 16) transform(re + at, im + at, n / 4, cols, twiddles, 4 * stride);
    if (n == 16) butterflies(re + at, im + at, cols, cols, nullptr);
    for (Index j = at; n == 8 && j < at + cols; j += kWidth) {
      const Wide r0 = load(re + j), r1 = load(re + cols + j), i0 = load(im + j), i1 = load(im + cols + j);
      store(re + j, r0 + r1);
      store(re + cols + j, r0 - r1);
      store(im + j, i0 + i1);
      store(im + cols + j, i0 - i1);
    }
  }
}

void fft(double* re, double* im, Index n, Index cols, const double* twiddles) {
  transform(re, im, n, cols, twiddles, 1);
}

void gather(const Frequency& f, double* plain, double* turned) {
  const Index cols = f.cols;
  for (Index p = 0; p < f.count; ++p) {
    for (int side = 0; side < 2; ++side, plain += 2 * cols, turned += 2 * cols) {
      const Index at = f.rows[side] * cols;
      const double* re = f.transforms[p] + at;
      const double sign = f.signs[p];
      const double conjugate = side ? -1 : 1;
      const double* next = f.transforms[p] + f.next_rows[side] * cols;
      for (Index j = 0; j < cols; j += kWidth) {
        prefetch(next + j);
        prefetch(next + f.length * cols + j);
        const Wide a = load(re + j);
        const Wide b = conjugate * load(re + f.length * cols + j);
        store(plain + j, a);
        store(plain + cols + j, b);
        store(turned + j, sign * (a + b));
        store(turned + cols + j, sign * (b - a));
      }
    }
  }
}

}  // namespace
}  // namespace psidx::kernels
