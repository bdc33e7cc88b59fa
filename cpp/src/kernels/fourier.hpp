// A Fourier transform of many channels at once, a channel in each vector lane. For variant.cpp alone.
#pragma once

#include "kernels/vector.hpp"

namespace psidx::kernels {
namespace {

/// Stores the complex number (r, i) times (cosine, sine).
PSIDX_INLINE void store_turned(double* re, double* im, Wide r, Wide i, double cosine, double sine) {
  store(re, cosine * r - sine * i);
  store(im, cosine * i + sine * r);
}

/// Decimation in frequency, two radix-2 levels at a time, and depth first so that it soon fits in cache.
void transform(double* re, double* im, Index n, Index cols, const double* twiddles, Index stride) {
  if (n == 2) {
    for (Index j = 0; j < cols; j += kWidth) {
      const Wide r0 = load(re + j);
      const Wide r1 = load(re + cols + j);
      const Wide i0 = load(im + j);
      const Wide i1 = load(im + cols + j);
      store(re + j, r0 + r1);
      store(re + cols + j, r0 - r1);
      store(im + j, i0 + i1);
      store(im + cols + j, i0 - i1);
    }
    return;
  }
  const Index quarter = n / 4;
  const Index q = quarter * cols;
  for (Index t = 0; t < quarter; ++t) {
    const Index at = 2 * t * stride;
    const double c1 = twiddles[at];
    const double s1 = twiddles[at + 1];
    const double c2 = twiddles[2 * at];
    const double s2 = twiddles[2 * at + 1];
    const double c3 = twiddles[3 * at];
    const double s3 = twiddles[3 * at + 1];
    for (Index j = t * cols; j < (t + 1) * cols; j += kWidth) {
      double* r = re + j;
      double* i = im + j;
      const Wide r0 = load(r);
      const Wide r1 = load(r + q);
      const Wide r2 = load(r + 2 * q);
      const Wide r3 = load(r + 3 * q);
      const Wide i0 = load(i);
      const Wide i1 = load(i + q);
      const Wide i2 = load(i + 2 * q);
      const Wide i3 = load(i + 3 * q);
      const Wide ar = r0 + r2;
      const Wide ai = i0 + i2;
      const Wide br = r0 - r2;
      const Wide bi = i0 - i2;
      const Wide cr = r1 + r3;
      const Wide ci = i1 + i3;
      const Wide dr = r1 - r3;
      const Wide di = i1 - i3;
      store(r, ar + cr);
      store(i, ai + ci);
      store_turned(r + q, i + q, ar - cr, ai - ci, c2, s2);
      store_turned(r + 2 * q, i + 2 * q, br + di, bi - dr, c1, s1);
      store_turned(r + 3 * q, i + 3 * q, br - di, bi + dr, c3, s3);
    }
  }
  if (quarter > 1)
    for (Index part = 0; part < 4; ++part)
      transform(re + part * q, im + part * q, quarter, cols, twiddles, 4 * stride);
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
