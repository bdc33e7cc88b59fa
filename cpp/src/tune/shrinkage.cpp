#include "tune/shrinkage.hpp"

#include "linalg/triangular.hpp"

namespace psidx {
namespace {

/// Keeps T, and an E whose rows nearly coincide, positive definite.
constexpr double kJitter = 1e-9;

/// [G + diag(0, precision kron diag(c)) | cross]
Mat penalised(const Mat& gram, const Mat& left_out, Index nz, const Mat& precision, const Vec& c) {
  const Index n = c.size(), p = 1 + precision.rows() * n;
  Mat equations = allocated(p, p + nz);
  for (Index k = 0; k < p; ++k) {
    equations.row(k) << Eigen::RowVectorXd::Zero(k), gram.row(k).segment(k, p + nz - k);
    if (left_out.size()) equations.row(k).tail(p + nz - k) -= left_out.row(k).segment(k, p + nz - k);
  }
  for (Index i = 0; i < precision.rows(); ++i)
    for (Index j = i; j < precision.rows(); ++j)
      equations.block(1 + i * n, 1 + j * n, n, n).diagonal() += precision(i, j) * c;
  return equations;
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
Mat prior_precision(const Bank& bank, const Slices& trials) {
  constexpr Index kLags = 600;
  constexpr double kFading = 100;
  const Eigen::ArrayXd lag = Eigen::ArrayXd::LinSpaced(kLags, 0, kLags - 1);
  const Vec g = (lag < double(longest_of(trials))).select((-lag / kFading).exp() / (lag + 2).sqrt(), 0);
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

NestedRegressions::NestedRegressions(Mat equations) : factor_(std::move(equations)) {
  if (!cholesky(factor_)) fail_numerically("the regression of z on y's long past has no Cholesky factor");
}

Mat NestedRegressions::solved(Mat coordinates, Index size) const {
  coordinates.bottomRows(coordinates.rows() - size).setZero();
  solve_upper(factor_.topLeftCorner(size, size), coordinates.topRows(size));
  return coordinates;
}

Mat NestedRegressions::weights(Index size, Mat cross) const {
  solve_upper_transposed(factor_.topLeftCorner(size, size), cross.topRows(size));
  return solved(std::move(cross), size);
}

Vec added_squares(const Mat& equations, In weights, Index targets) {
  const Mat W = to_mat(weights);
  const Index p = W.rows();
  const Mat slopes = mul(equations.topLeftCorner(p, p), W) -
                     2 * equations.topRightCorner(p, targets).replicate(1, W.cols() / targets);
  return W.cwiseProduct(slopes).colwise().sum();
}

ShrunkenRegressions::ShrunkenRegressions(const Mat& gram, const Mat& left_out, Index nz, const Mat& precision,
                                         const Vec& c, double r)
    : precision_(r * block_diagonal(precision, precision)),
      c_(c),
      regressions_(penalised(gram, left_out, nz, precision_, c)) {}

// With S = (G + r Lambda)^-1 r Lambda, a step is  W <- W - S W,  or else  W <- first W + S W.
std::deque<Mat> ShrunkenRegressions::weights(bool two_sided, Index steps) const {
  const Index filters = precision_.rows();
  const Index size = 1 + c_.size() * filters / (two_sided ? 1 : 2);
  const auto times_S = [&](const Mat& W) {
    const Mat mixed = mul(precision_, View(&W(1, 0), filters, c_.size() * W.cols()));
    return regressions_.weights(
        size, above(zeros(1, W.cols()),
                    scaled(View(mixed.data(), W.rows() - 1, W.cols()), c_.replicate(filters, 1), {})));
  };
  std::deque<Mat> all{regressions_.weights(size)};
  for (Index step = 0; step < steps; ++step) {
    all.push_back(all.back() - times_S(all.back()));
    all.push_front(all[step] + times_S(all.front()));
  }
  return all;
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
