#include "steps/riccati_newton.hpp"

#include "linalg/covariance.hpp"
#include "linalg/decompose.hpp"
#include "linalg/lyapunov.hpp"

namespace psidx::riccati {
namespace {

/// X = F X F' + noise, solved on the Schur form of F in these units. Slower than on F itself, but squaring
/// cannot move a triangle's eigenvalues, as it does those of a dense F that is far from normal.
std::optional<Mat> schur_lyapunov(const Mat& F, const Mat& noise, const Vec& unit) {
  const Schur schur = real_schur(F, unit);
  if (schur.t.size() == 0) return std::nullopt;
  const std::optional<Mat> x = solve_lyapunov(schur.t, sandwich(schur.to, noise));
  if (!x) return std::nullopt;
  return sandwich(schur.from, *x);
}

/// A gain that stabilises whenever one exists: that of R = I and Q = `noise` I, by structure-preserving
/// doubling.
Mat white_noise_gain(const Equation& e, double noise) {
  const Index n = e.A.rows();
  const Vec unit = e.state_units(), inverse = unit.cwiseInverse();
  const Vec rows = inverse_roots(scaled(e.C, {}, unit).rowwise().squaredNorm());
  const Mat A = scaled(e.A, inverse, unit), C = scaled(e.C, rows, unit), I = Mat::Identity(n, n);

  Mat a = A.transpose(), g = gram(C), h = noise * I;
  for (int round = 0; round < 60; ++round) {
    const Mat solved = solve(Mat(I + mul(g, h)), beside(a, g));
    const Mat step = mul(a.transpose(), h, solved.leftCols(n));
    if (!step.allFinite()) break;
    g += mul(a, solved.rightCols(n), a.transpose());
    a = mul(a, solved.leftCols(n));
    h += step;
    symmetrize(g), symmetrize(h);
    if (step.norm() <= 1e-13 * h.norm()) break;
  }
  const Equation simple{A, C, I, Mat::Identity(C.rows(), C.rows()), Mat::Zero(n, C.rows())};
  return scaled(simple.gain(h), unit, rows);
}

/// The best iterate of Newton's method from a stabilising gain.
Iterate newton(const Equation& e, const Mat& first_gain, bool careful) {
  const Vec unit = careful ? e.state_units() : Vec();
  const auto lyapunov = [&](const Mat& F, const Mat& noise) {
    return careful ? schur_lyapunov(F, noise, unit) : solve_lyapunov(F, noise);
  };
  Mat noise = e.noise(first_gain);
  // With a singular R this gain can leave Se singular too; any larger P is as good a start.
  noise.diagonal() += 1e-8 * e.Q.diagonal().cwiseAbs();
  const std::optional<Mat> start = lyapunov(e.closed_loop(first_gain), noise);
  if (!start) return {};

  Iterate best;
  Mat P = *start;
  double least_change = kInfinity;
  for (int round = 0, stalled = 0; round < 200 && stalled < 3; ++round) {
    const Mat K = e.gain(P), error = e.error(P, K);
    const Vec size = e.sizes(P, K);
    const double residual = relative_size(error, size);
    // Solving for the correction, not for P, also refines away the Lyapunov solver's rounding.
    const std::optional<Mat> step = lyapunov(e.closed_loop(K), error);
    if (!step) break;
    const double change = relative_size(*step, size);
    if (residual < std::max(best.residual, 1e-15)) best = {P, K, residual, change};
    if (change < 1e-14 || (change < 1e-12 && residual < 1e-14)) break;
    stalled = residual < 1e-7 && change < 1e-3 && change > 0.9 * least_change ? stalled + 1 : 0;
    least_change = std::min(least_change, change);
    P += *step;
  }
  if (best.K.size()) best.judge_stability(e);
  return best;
}

}  // namespace

Best search(const Equation& e) {
  const Index n = e.A.rows();
  Best best;
  // An identified model is nearly in innovation form, where this gain leaves no noise and P = 0 exactly.
  const Mat direct = e.gain(Mat::Zero(n, n)), noise = e.noise(direct);
  if (const double left = relative_size(noise, 2 * e.Q.diagonal().cwiseAbs());
      left < 1e-14 && semidefinite(noise, e.Q.diagonal())) {
    Iterate exact{Mat::Zero(n, n), direct, left, 0};
    exact.judge_stability(e);
    if (exact.stabilising() && offer(best, exact)) return best;
  }
  const auto converges = [&](const Mat& K) {
    return offer(best, newton(e, K, false)) || offer(best, newton(e, K, true));
  };
  // A start that barely stabilises has a huge P, which can lose every digit, so those go last.
  std::vector<Mat> marginal;
  for (int attempt = 0; attempt < 4; ++attempt) {
    const Mat K = attempt == 0   ? direct
                  : attempt == 1 ? Mat(Mat::Zero(n, e.C.rows()))
                                 : white_noise_gain(e, attempt == 2 ? 1 : 1e-10);
    const double radius = spectral_radius(e.closed_loop(K));
    if (radius <= 0.999 && converges(K)) return best;
    if (radius > 0.999 && radius < 1) marginal.push_back(K);
  }
  for (const Mat& K : marginal)
    if (converges(K)) break;
  return best;
}

}  // namespace psidx::riccati
