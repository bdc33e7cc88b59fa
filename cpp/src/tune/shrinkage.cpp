#include "tune/shrinkage.hpp"

#include "linalg/triangular.hpp"

namespace psidx {
namespace {

/// Keeps T, and an E whose rows nearly coincide, positive definite.
constexpr double kJitter = 1e-9;

double median(Vec values) {
  std::sort(values.begin(), values.end());
  return (values[(values.size() - 1) / 2] + values[values.size() / 2]) / 2;
}

}  // namespace

Vec channel_penalties(const Vec& deviations, Index ny) {
  constexpr double kMostChange = 4;
  Vec c = deviations.cwiseAbs2();
  const double usual = median(c.head(ny));
  for (Index j = 0; j < ny; ++j) c[j] = std::clamp(usual, c[j] / kMostChange, c[j] * kMostChange);
  return c;
}

// With v = lag + 2 and g = exp(-lag / 100) / sqrt(v),
// two weights have the covariance g g' (min v / max v)^(5/3).
Mat prior_precision(const Bank& bank) {
  constexpr Index kLags = 600;
  constexpr double kFading = 100;
  const Eigen::ArrayXd lag = Eigen::ArrayXd::LinSpaced(kLags, 0, kLags - 1);
  const Vec g = (-lag / kFading).exp() / (lag + 2).sqrt();
  const Vec powers = (lag + 2).pow(5.0 / 3);
  Mat smoothness = mul(powers, Vec(powers.cwiseInverse()).transpose());
  mirror_upper(smoothness);
  Mat T = sandwich(scaled(bank.responses(kLags), g, {}).transpose(), smoothness);
  T /= T.trace();
  T.diagonal().array() += kJitter;
  Mat precision = solve_semidefinite(T, identity(T.rows()));
  symmetrize(precision);
  return precision;
}

std::vector<Mat> nested_regressions(Mat equations, const Indices& sizes) {
  const Index p = equations.rows();
  const Index targets = equations.cols() - p;
  if (!cholesky(equations)) fail_numerically("the regression of z on y's long past has no Cholesky factor");
  std::vector<Mat> all;
  for (Index size : sizes) {
    Mat& weights = all.emplace_back(Mat::Zero(p, targets));
    weights.topRows(size) = equations.topRightCorner(size, targets);
    solve_upper(equations.topLeftCorner(size, size), weights.topRows(size));
  }
  return all;
}

ShrunkenWeights shrunken_regressions(const Mat& gram, Index nz, const Mat& precision, const Vec& c,
                                     double r) {
  const Index n = c.size();
  const Index side = precision.rows() * n;
  const Index p = 1 + 2 * side;
  Mat equations = gram.topLeftCorner(p, p + nz);
  for (Index first : {Index{1}, 1 + side})
    for (Index i = 0; i < precision.rows(); ++i)
      for (Index j = i; j < precision.rows(); ++j)
        equations.block(first + i * n, first + j * n, n, n).diagonal() += r * precision(i, j) * c;
  std::vector<Mat> weights = nested_regressions(std::move(equations), {1 + side, p});
  return {std::move(weights[0]), std::move(weights[1])};
}

// It is a multiple of the w >= 0 that minimises w' E w / 2 - sum(w), found by Lawson and Hanson's active set.
Vec blend_weights(const Mat& products) {
  const Index n = products.rows();
  // An estimate with no error at all has a sum of squares that rounding may have left below zero.
  Mat E = products;
  E.diagonal() += kJitter * E.diagonal().cwiseAbs() + Vec::Constant(n, 1e-14 * E.diagonal().maxCoeff());
  Vec w = Vec::Zero(n);
  Indices active;
  for (Index round = 0; round < 10 * n; ++round) {
    Vec descent = Vec::Ones(n) - apply(E, w);
    descent(active).setZero();
    Index best = 0;
    if (!(descent.maxCoeff(&best) > kJitter)) break;
    active.push_back(best);
    // Move toward the optimum over the active weights. Where one of them reaches zero on the way, drop it.
    for (bool arrived = false; !arrived && !active.empty();) {
      const Vec goal = solve_semidefinite(pick(E, active, active), Vec(Vec::Ones(size_of(active))));
      double step = 1;
      Index blocking = -1;
      for (Index k = 0; k < size_of(active); ++k) {
        const double now = w[active[k]];
        if (goal[k] > 0 || now > step * (now - goal[k])) continue;
        step = now > 0 ? now / (now - goal[k]) : 0;
        blocking = k;
      }
      w(active) += step * (goal - Vec(w(active)));
      arrived = blocking < 0;
      if (arrived) continue;
      w[active[blocking]] = 0;
      active.erase(active.begin() + blocking);
    }
  }
  if (!(w.sum() > 0))
    fail_numerically("the decoders' held-out errors are not finite, so they cannot be blended");
  return w / w.sum();
}

}  // namespace psidx
