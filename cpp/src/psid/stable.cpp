// A stable A for a given predictor.
//
// F = A - K Cy and K alone fix the predicted states, and F is stable even where A is not. So keep them, and
// regress y on those states again:
//
//   G  = sum x x' + X,        X = F X F' + sum over trials of x[N] x[N]'
//   Cy = (sum y x') G^-1      A = F + K Cy      Se = cov(y - Cy x)
//
// X is what the states hold as they decay after each trial. With it G - A G A' is positive semidefinite, so A
// is stable. With inputs the regression is on [x; u], and B - K Dy is kept. That proof then fails, so Cy is
// shrunk toward zero, where A = F, if need be.
#include "linalg/covariance.hpp"
#include "psid/stages.hpp"

namespace psidx {
namespace {

/// Shares of a variance. The first keeps nearly dependent states from getting huge coefficients, and the
/// second keeps Se regular where y has no noise.
constexpr double kRidge = 1e-10;
constexpr double kLeastNoise = 1e-12;
/// Shrinkage rises tenfold from the first, and at the last it leaves F to within rounding.
constexpr double kFirstShrinkage = 1e-8;
constexpr double kLastShrinkage = 1e16;
/// A's radius must be below 1 by more than the error of its eigenvalues.
constexpr double kStableRadius = 1 - 1e-10;

/// X. The sum of x[k+1] x[k+1]' less that of x[k] x[k]' leaves the ends of the trials. With gaps it leaves
/// the ends of the runs of usable rows less their starts, and the positive part of that serves as well.
Mat decay_after_trials(const Features& f, const Predictor& p, const Mat& sums) {
  const Mat next = mul(f.states(0, p.nx), p.Ft) + mul(f.samples(), p.input_matrix);
  const Mat ends = gram(covariance_root(gram(next) - sums, sums.diagonal()));
  return solve_lyapunov(p.F, ends).value_or(ends);
}

}  // namespace

Stabilised stabilise(const Features& f, const Predictor& p, const Mat& unseen) {
  const Index nx = p.nx;
  const Index nu = p.system.nu();
  const Mat& K = p.gains.K;
  const Mat known = beside(f.states(0, nx), f.u());
  const Mat sums = gram(f.states(0, nx));
  Mat penalty = decay_after_trials(f, p, sums);
  penalty.diagonal() += kRidge * sums.diagonal();

  for (double shrinkage = 0; shrinkage < kLastShrinkage;
       shrinkage = std::max(10 * shrinkage, kFirstShrinkage)) {
    const Mat rows = beside(covariance_root(penalty + shrinkage * sums), zeros(nx, nu));
    const Mat coefficients = least_squares(above(known, rows), above(f.y(), zeros(nx, p.ny)), f.tolerance());
    System s;
    s.Cy = coefficients.topRows(nx).transpose();
    s.Dy = coefficients.bottomRows(nu).transpose();
    s.A = p.F + mul(K, s.Cy);
    const double radius = spectral_radius(s.A);
    if (!(radius < kStableRadius)) continue;

    s.B = p.input_matrix.bottomRows(nu).transpose() + mul(K, s.Dy);
    s.R = f.covariance(Mat(to_mat(f.y()) - mul(known, coefficients)));
    if (unseen.size()) s.R += unseen;
    s.R.diagonal() += kLeastNoise * p.y_variance;
    s.S = mul(K, s.R);
    s.Q = sandwich(K, s.R);
    Gains gains;
    gains.K = K;
    gains.Se = s.R;
    return {Predictor(std::move(s), std::move(gains), p.y_variance, p.P0), radius, shrinkage};
  }
  fail_numerically(
      "no stable A was found, since the predictor is itself stable only to within rounding; try a ridge");
}

}  // namespace psidx
