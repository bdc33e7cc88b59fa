// Random matrices that are the same on every platform.
#pragma once

#include <cmath>
#include <cstdint>
#include <random>

#include "base/interrupt.hpp"
#include "linalg/dense.hpp"

namespace psidx {

/// The standard fixes the engine's output but not that of its distributions, which differs by platform.
class Draws {
 public:
  explicit Draws(std::uint64_t seed) : engine_(seed) {}

  double uniform(double low, double high) {
    return low + (high - low) * 0x1p-53 * double(std::int64_t(engine_() >> 11));
  }

  /// Marsaglia's polar method.
  Mat normal(Index rows, Index cols) {
    Mat out(rows, cols);
    for (Index i = 0; i < out.size();) {
      const double a = uniform(-1, 1);
      const double b = uniform(-1, 1);
      const double square = a * a + b * b;
      if (square >= 1 || square == 0) continue;
      const double scale = std::sqrt(-2 * std::log(square) / square);
      out.data()[i++] = a * scale;
      if (i < out.size()) out.data()[i++] = b * scale;
    }
    return out;
  }

  /// A Wishart matrix whose mean is the identity. The fewer the spare degrees, the stronger its correlations.
  Mat covariance(Index n, Index spare) { return gram(normal(n + spare, n)) / double(n + spare); }

  Mat orthogonal(Index n) {
    Mat q = normal(n, n);
    for (Index i = 0; i < n; ++i) {
      checkpoint();
      for (int round = 0; round < 2; ++round)
        for (Index j = 0; j < i; ++j) q.row(i) -= q.row(i).dot(q.row(j)) * q.row(j);
      q.row(i).normalize();
    }
    return q;
  }

 private:
  std::mt19937_64 engine_;
};

}  // namespace psidx
