#include "linalg/lyapunov.hpp"

#include "base/interrupt.hpp"

namespace psidx {

std::optional<Mat> solve_lyapunov(In a, In q) {
  Mat x = to_mat(q), step = to_mat(a);
  for (int round = 0; round < 64 && !a.empty(); ++round) {
    checkpoint();
    const Mat term = sandwich(step, x);
    x += term;
    step = mul(step, step);
    if (!x.allFinite() || !step.allFinite()) return std::nullopt;
    // Both tests are free of units: a product along a cycle of length two, and entry against entry.
    const bool decayed = step.cwiseProduct(step.transpose()).cwiseAbs().maxCoeff() < 1e-20;
    const Vec size = x.diagonal().cwiseAbs().cwiseSqrt();
    bool settled = true;
    for (Index i = 0; i < x.rows(); ++i)
      for (Index j = 0; j <= i; ++j)
        settled &= std::abs(term(i, j)) <= 1e-17 * (size[i] * size[j] + std::abs(x(i, j)));
    if (decayed && settled) return x;
  }
  return a.empty() ? std::optional<Mat>(x) : std::nullopt;
}

}  // namespace psidx
