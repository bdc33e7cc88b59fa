// Fourier transforms of many channels at once, and their cross-spectra. For variant.cpp alone.
//
// The rows are the coefficients of a polynomial, which is reduced modulo X^n - w^4. Its four remainders
// modulo X^(n/4) -+ w and X^(n/4) -+ i w take the same w in every row. So a level is one flat loop, whatever
// the number of channels, and the last remainders are the values at the roots.
#pragma once

#include "kernels/vector.hpp"

namespace psidx::kernels {
namespace {

struct Complex {
  Wide re, im;
};

/// Two levels, or one if Parts is 2, on parts that are q doubles apart.
template <int Parts>
PSIDX_INLINE void reduce(double* re, double* im, Index q, const double* roots, Index node) {
  const double *one = roots + Parts * node, *two = roots + 2 * node;
  const double w[] = {
      one[0], one[1], two[0], two[1], one[0] * two[0] - one[1] * two[1], one[0] * two[1] + one[1] * two[0]};
  for (const double* end = re + q; re < end; re += kWidth, im += kWidth) {
    const auto part = [&](int k) {
      const Wide r = load_once(re + k * q), i = load_once(im + k * q);
      return k == 0 ? Complex{r, i}
                    : Complex{w[2 * k - 2] * r - w[2 * k - 1] * i, w[2 * k - 2] * i + w[2 * k - 1] * r};
    };
    const auto put = [&](int k, Complex a, Complex b) {
      store(re + k * q, a.re + b.re);
      store(im + k * q, a.im + b.im);
      store(re + (k + 1) * q, a.re - b.re);
      store(im + (k + 1) * q, a.im - b.im);
    };
    if constexpr (Parts == 2) {
      put(0, part(0), part(1));
    } else {
      const Complex b = part(1), d = part(3);
      const Complex odd{b.re + d.re, b.im + d.im}, turned{d.im - b.im, b.re - d.re};
      const Complex a = part(0), c = part(2);
      put(0, {a.re + c.re, a.im + c.im}, odd);
      put(2, {a.re - c.re, a.im - c.im}, turned);
    }
  }
}

/// Depth first, so that it soon fits in the cache.
void fft(double* re, double* im, Index n, Index cols, const double* roots, Index node) {
  if (n == 2) return reduce<2>(re, im, cols, roots, node);
  const Index q = n / 4 * cols;
  reduce<4>(re, im, q, roots, node);
  for (Index k = 0; k < 4 && n > 4; ++k) fft(re + k * q, im + k * q, n / 4, cols, roots, 4 * node + k);
}

constexpr int kTileChannels = kWidth == 8 ? 4 : 3;

/// The last levels, by Horner's rule with a root in each lane. A value a + i b gives a, b and a + b. They are
/// stored by tile of channels, then by those three, by block and by channel.
PSIDX_INLINE void evaluate(const Remainders& r) {
  double lanes[3][kWidth];
  for (int k = 0; k < kWidth; ++k) {
    lanes[0][k] = k % 2 ? -r.roots[k - 1] : r.roots[k];
    lanes[1][k] = k % 2 ? -r.roots[k] : r.roots[k + 1];
    lanes[2][k] = 1;
  }
  const Wide cos = load(lanes[0]), sin = load(lanes[1]), one = load(lanes[2]);
  const Index d = r.channels, plane = r.count * kTileChannels * kWidth;
  for (Index block = 0; block < r.count; ++block) {
    const double *re = r.blocks[block] + r.at, *im = re + r.to_imaginary;
    double* to = r.scratch + block * kTileChannels * kWidth;
    for (Index j = 0; j < d; j += kTileChannels, to += 3 * plane) {
      PSIDX_UNROLL for (int c = 0; c < kTileChannels; ++c) {
        if (c % 2 == 0) prefetch(re + kWidth * (d + j + c));
        if (c % 2 == 0) prefetch(im + kWidth * (d + j + c));
        Wide a = re[(kWidth - 1) * d + j + c] * one, b = im[(kWidth - 1) * d + j + c] * one;
        PSIDX_UNROLL for (int k = kWidth - 2; k >= 0; --k) {
          const Wide next = (re[k * d + j + c] * one + a * cos) - b * sin;
          b = (im[k * d + j + c] * one + a * sin) + b * cos;
          a = next;
        }
        store(to + c * kWidth, a);
        store(to + plane + c * kWidth, b);
        store(to + 2 * plane + c * kWidth, a + b);
      }
    }
  }
}

using Tile = Wide[kTileChannels][kTileChannels];

template <bool Added>
PSIDX_INLINE void add_products(Tile& sum, const double* left, const double* right, Index begin, Index end) {
  for (Index at = begin * kTileChannels * kWidth; at < end * kTileChannels * kWidth;
       at += kTileChannels * kWidth) {
    Wide y[kTileChannels];
    PSIDX_UNROLL for (int j = 0; j < kTileChannels; ++j) y[j] = load_once(right + at + j * kWidth);
    PSIDX_UNROLL for (int i = 0; i < kTileChannels; ++i) {
      const Wide x = load_once(left + at + i * kWidth);
      PSIDX_UNROLL for (int j = 0; j < kTileChannels; ++j) sum[i][j] =
          Added ? sum[i][j] + x * y[j] : sum[i][j] - x * y[j];
    }
  }
}

/// Three real products for a complex one: with s = a + b, the two sums are s s' - 2 b a' and s s' - 2 a b'.
void cross_spectra(const Remainders& r, double* sums) {
  evaluate(r);
  constexpr int kTile = kTileChannels * kTileChannels;
  const Index plane = r.count * kTileChannels * kWidth;
  for (const Index* pair = r.tiles; pair < r.tiles + 2 * r.tile_count; pair += 2) {
    const double *left = r.scratch + 3 * pair[0] * r.count * kWidth,
                 *right = r.scratch + 3 * pair[1] * r.count * kWidth;
    Tile shared;
    PSIDX_UNROLL for (int part = 2; part >= 0; --part) {
      Tile sum = {};
      const double *x = left + part * plane, *y = right + (part == 2 ? 2 : 1 - part) * plane;
      add_products<true>(sum, x, y, 0, r.added);
      add_products<false>(sum, x, y, r.added, r.count);
      PSIDX_UNROLL for (int i = 0; i < kTileChannels; ++i) {
        PSIDX_UNROLL for (int j = 0; j < kTileChannels; ++j) {
          if (part == 2) {
            shared[i][j] = sum[i][j];
            prefetch(sums + (2 * kTile + 2 * (i * kTileChannels + j)) * kWidth);
          } else {
            store(sums, load(sums) + shared[i][j] - 2.0 * sum[i][j]);
            sums += kWidth;
          }
        }
      }
    }
  }
}

}  // namespace
}  // namespace psidx::kernels
