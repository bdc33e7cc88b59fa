#include "linalg/lyapunov.hpp"

#include "base/interrupt.hpp"

namespace psidx {
namespace {

/// A power of A with no product a(i, j) a(j, i) above this has decayed: its entries are about 1e-10.
constexpr double kDecayed = 1e-20;
/// A term under this share of the sum cannot change it: it is under a tenth of double's epsilon.
constexpr double kNegligible = 1e-17;

}  // namespace

std::optional<Mat> solve_lyapunov(In a, In q) {
  Mat x = to_mat(q);
  Mat step = to_mat(a);
  for (int round = 0; round < 64 && !a.empty(); ++round) {
    checkpoint();
    // X is the sum of A^k Q A^k' over k. Each round doubles the number of terms.
    const Mat term = sandwich(step, x);
    x += term;
    step = mul(step, step);
    if (!x.allFinite() || !step.allFinite()) return std::nullopt;
    // Neither test depends on the states' units.
    const bool decayed = step.cwiseProduct(step.transpose()).cwiseAbs().maxCoeff() < kDecayed;
    const Vec size = x.diagonal().cwiseAbs().cwiseSqrt();
    bool settled = true;
    for (Index i = 0; i < x.rows(); ++i)
      for (Index j = 0; j <= i; ++j)
        settled &= std::abs(term(i, j)) <= kNegligible * (size[i] * size[j] + std::abs(x(i, j)));
    if (decayed && settled) return x;
  }
  return a.empty() ? std::optional<Mat>(x) : std::nullopt;
}

}  // namespace psidx
