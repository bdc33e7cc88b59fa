// The discrete algebraic Riccati equation, by Newton's method (Hewer, 1971) from one stabilising gain after
// another. If rounding stalls it, the same again in A's Schur basis. bench/riccati.py measures any change.
#include <cmath>
#include <limits>
#include <optional>
#include <random>
#include <tuple>

#include "base/errors.hpp"
#include "kalman/system.hpp"
#include "linalg/covariance.hpp"
#include "linalg/decompose.hpp"
#include "linalg/triangular.hpp"

namespace psidx {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();

// Residuals and steps are relative to the size of the equation's terms, so no tolerance depends on units.
constexpr double kRounding = 1e-15;    // a few epsilons: the error of one product
constexpr double kNegligible = 1e-14;  // the error of a chain of products, and so as good as zero
constexpr double kConverged = 1e-12;   // a residual that ends the search; well-posed equations reach it
constexpr double kAcceptable = 1e-6;   // the worst residual returned: six digits, more than data can fix

// The terms of the equation

/// F = A - K Cy
Mat closed_loop(const System& s, const Mat& K) { return s.A - mul(K, s.Cy); }

/// Se = Cy P Cy' + R
Mat innovation_covariance(const System& s, const Mat& P) { return sandwich(s.Cy, P) + s.R; }

/// cov(w - K v)
Mat closed_loop_noise(const System& s, const Mat& K) {
  const Mat cross = mul(K, s.S.transpose());
  return s.Q - cross - cross.transpose() + sandwich(K, s.R);
}

/// F P F' + cov(w - K v) - P. In this form of the equation, an error in K counts only to second order.
Mat residual_matrix(const System& s, const Mat& P, const Mat& K) {
  return sandwich(closed_loop(s, K), P) + closed_loop_noise(s, K) - P;
}

/// The size of those terms, for each state.
Vec term_sizes(const System& s, const Mat& P, const Mat& K) {
  return P.diagonal().cwiseAbs() + s.Q.diagonal().cwiseAbs() + sandwich(K, s.R).diagonal().cwiseAbs();
}

/// The greatest entry of a, in units in which these variances are 1.
double relative_size(const Mat& a, const Vec& variances) {
  const Vec scale = inverse_roots(variances);
  return a.allFinite() ? scaled(a, scale, scale).cwiseAbs().maxCoeff() : kInfinity;
}

/// Se^-1 b. Se may be singular, and rounding or a [Q S; S' R] that is no covariance may make it indefinite.
Mat divide(const Mat& Se, In b) {
  if (std::optional<Mat> x = solve_definite(Se, b)) return *std::move(x);
  if (semidefinite(Se, Se.diagonal())) return solve_semidefinite(Se, b);
  Mat general = solve(Se, b);
  return general.allFinite() ? general : solve_semidefinite(Se, b);
}

/// K = (A P Cy' + S) Se^-1
Mat gain(const System& s, const Mat& P) {
  // With pivots above this, K has nine digits. Its error is squared in the residual, and so is lost there.
  constexpr double kAccuratePivot = 1e-7;
  const Mat Se = innovation_covariance(s, P);
  const Mat PCt = mul(P, s.Cy.transpose());
  const Mat cross = (mul(s.A, PCt) + s.S).transpose();
  if (const std::optional<Mat> Kt = solve_definite(Se, cross, kAccuratePivot)) return Kt->transpose();
  // With more precise sensors than states, forming Se rounds R away. Iterative refinement on
  // F P Cy' + S - K R = 0 keeps the two apart.
  Mat K = divide(Se, cross).transpose();
  for (int round = 0; round < 3; ++round)
    K += divide(Se, Mat(mul(closed_loop(s, K), PCt) + s.S - mul(K, s.R)).transpose()).transpose();
  return K;
}

/// Units in which y shows each state about equally well, from the diagonal of the observability Gramian.
Vec state_units(const System& s) {
  const double shrink = 1 / std::max(1.0, spectral_radius(s.A));
  Mat CAk = scaled(s.Cy, inverse_roots(s.R.diagonal() + sandwich(s.Cy, s.Q).diagonal()), {});
  Vec gramian = Vec::Zero(s.nx());
  for (Index k = 0; k < s.nx(); ++k) {
    gramian += CAk.colwise().squaredNorm();
    CAk = shrink * mul(CAk, s.A);
  }
  return inverse_roots(gramian);
}

// How a solution is judged

/// Whether F stays stable when its entries move by rounding, as one near a Jordan block may not.
bool robustly_stable(const Mat& F, double radius) {
  // Rounding moves the eigenvalues of a Jordan block of size n by 1e-16^(1/n), which is under 0.1 to n = 16.
  constexpr double kSafeRadius = 0.9;
  // A draw that uses less than this share of the margin shows that no other draw will use it all.
  constexpr double kInsensitive = 1e-4;
  if (radius < kSafeRadius) return true;
  if (radius >= 1) return false;
  std::minstd_rand random;
  const auto perturbed = [&](double value) { return value * (1 + (random() & 1024 ? 4 : -4) * kRounding); };
  for (int draw = 0; draw < 12; ++draw) {
    const double moved = spectral_radius(Mat(F.unaryExpr(perturbed)));
    if (moved >= 1) return false;
    if (std::abs(moved - radius) < kInsensitive * (1 - radius)) break;
  }
  return true;
}

/// Gains of which only P and K are filled in, with what the search needs to rank them.
struct Iterate : Gains {
  double step = kInfinity;  // the size of the next Newton step, which estimates P's error
  bool robust = false;

  Iterate() { residual = radius = kInfinity; }

  void judge_stability(const System& s) {
    const Mat F = closed_loop(s, K);
    radius = spectral_radius(F);
    robust = robustly_stable(F, radius);
  }

  /// Where the only solution leaves F on the unit circle, the iterates creep toward it and their steps stay
  /// large. So a radius that close to 1 counts only if P has settled.
  [[nodiscard]] bool stabilising() const {
    constexpr double kClearMargin = 1e-6;  // creeping ends closer than this, near the root of epsilon
    constexpr double kSettled = 1e-2;      // a creeping step is a large share of P, such as a half
    return radius < 1 - kNegligible && (radius < 1 - kClearMargin || step < kSettled);
  }
  [[nodiscard]] bool acceptable() const { return stabilising() && residual < kAcceptable; }
  [[nodiscard]] bool converged() const { return stabilising() && robust && residual < kConverged; }
};

/// Keeps the better of the two in `best`, and returns whether that has converged.
bool keep_better(std::optional<Iterate>& best, const Iterate& found) {
  const auto merit = [](const Iterate& i) {
    return std::make_tuple(i.acceptable() && i.robust, i.stabilising(), -i.residual);
  };
  if (!best || merit(found) > merit(*best)) best = found;
  return best->converged();
}

// The search

/// The best iterate of Newton's method from the P of a stabilising gain. Each step D solves
/// D = F D F' + residual. Every iterate is stabilising and only Se is ever factored, so neither a singular R
/// nor Q - S R^-1 S' = 0 can draw it to another solution.
Iterate newton(const System& s, Mat P) {
  // Far from the solution a step only halves P's error, so this many cover 60 decades.
  constexpr int kMostSteps = 200;
  // Under these, convergence is quadratic. A step that then fails to shrink by a tenth is only rounding.
  constexpr double kNearResidual = 1e-7, kNearStep = 1e-3, kShrink = 0.9;

  Iterate best;
  double least_step = kInfinity;
  for (int round = 0, stalled = 0; round < kMostSteps && stalled < 3; ++round) {
    const Mat K = gain(s, P);
    const Mat error = residual_matrix(s, P, K);
    // Solving for the step, not for the next P, also refines away the Lyapunov solver's rounding.
    const std::optional<Mat> D = solve_lyapunov(closed_loop(s, K), error);
    if (!D) break;
    const Vec sizes = term_sizes(s, P, K);
    const double residual = relative_size(error, sizes);
    const double step = relative_size(*D, sizes);
    if (residual < std::max(best.residual, kRounding)) {
      best.P = P;
      best.K = K;
      best.residual = residual;
      best.step = step;
    }
    if (step < kNegligible || (step < kConverged && residual < kNegligible)) break;
    stalled = residual < kNearResidual && step < kNearStep && step > kShrink * least_step ? stalled + 1 : 0;
    least_step = std::min(least_step, step);
    P += *D;
  }
  if (best.K.size()) best.judge_stability(s);
  return best;
}

/// A gain that stabilises whenever one exists: the Kalman gain for R = I, S = 0 and Q = `variance` I, in
/// balanced units. Structure-preserving doubling solves that equation with no starting gain.
Mat white_noise_gain(const System& s, double variance) {
  constexpr int kMostDoublings = 60;  // 2^60 filter steps outlast any radius that double can tell from 1
  constexpr double kSettled = 1e-13;  // a few hundred roundings of P
  const Index nx = s.nx();
  const Vec unit = state_units(s);
  const Vec channel_scale = inverse_roots(scaled(s.Cy, {}, unit).rowwise().squaredNorm());
  System white;
  white.A = scaled(s.A, unit.cwiseInverse(), unit);
  white.Cy = scaled(s.Cy, channel_scale, unit);
  white.R = Mat::Identity(s.ny(), s.ny());
  white.S = Mat::Zero(nx, s.ny());

  // With W = I + G P:   P += E' P W^-1 E,   G += E W^-1 G E',   E = E W^-1 E
  Mat E = white.A.transpose();
  Mat G = gram(white.Cy);
  Mat P = variance * Mat::Identity(nx, nx);
  for (int round = 0; round < kMostDoublings; ++round) {
    const Mat solved = solve(Mat(Mat::Identity(nx, nx) + mul(G, P)), beside(E, G));
    const Mat step = mul(E.transpose(), P, solved.leftCols(nx));
    if (!step.allFinite()) break;
    P += step;
    G += mul(E, solved.rightCols(nx), E.transpose());
    E = mul(E, solved.leftCols(nx));
    symmetrize(G);
    symmetrize(P);
    if (step.norm() <= kSettled * P.norm()) break;
  }
  return scaled(gain(white, P), unit, channel_scale);
}

/// The best that Newton's method finds from each start in turn; nothing if no start stabilises.
std::optional<Iterate> search(const System& s) {
  // The variance of a second white noise, nearer to equations whose own Q is 1e-14 to 1e-20 of R.
  constexpr double kFaint = 1e-10;
  std::optional<Iterate> best;
  const auto converges_from = [&](const Mat& K) {
    const std::optional<Mat> P = error_covariance_of_gain(s, K);
    return (P || spectral_radius(closed_loop(s, K)) < 1) && keep_better(best, P ? newton(s, *P) : Iterate());
  };

  // In innovation form, K = S R^-1 leaves no noise and P = 0 exactly. An identified model is nearly so.
  Iterate zero;
  zero.P = Mat::Zero(s.nx(), s.nx());
  zero.K = gain(s, zero.P);
  zero.step = 0;
  const Mat noise = closed_loop_noise(s, zero.K);
  zero.residual = relative_size(noise, 2 * s.Q.diagonal().cwiseAbs());
  if (zero.residual < kNegligible && semidefinite(noise, s.Q.diagonal())) {
    zero.judge_stability(s);
    if (zero.stabilising() && keep_better(best, zero)) return best;
  }
  if (converges_from(zero.K)) return best;
  for (const double variance : {1.0, kFaint})
    if (converges_from(white_noise_gain(s, variance))) break;
  return best;
}

/// Whether a solution for a slightly raised Q also solves the equation as given. Raising Q must not make a
/// solution where there is none. There, it leaves either a residual above P's rounding, or F with no margin.
bool solves_original(const System& s, const Iterate& found) {
  constexpr double kLeastMargin = 1e-7;  // raising Q by kRounding alone gives about its root, 3e-8
  const Vec FP_size =
      apply(Mat(closed_loop(s, found.K).cwiseAbs()), found.P.diagonal().cwiseAbs().cwiseSqrt());
  const double rounding =
      kRounding * FP_size.cwiseProduct(inverse_roots(term_sizes(s, found.P, found.K))).squaredNorm();
  return found.residual < std::max(kConverged, rounding) && found.radius < 1 - kLeastMargin;
}

/// Near a Jordan block with little noise, P's eigenvalues span many decades, and in a dense basis rounding
/// swamps the least. Where A is triangular each of those has a state of its own, and keeps its digits.
///
/// If the exact F is then stable only by luck, later rounds raise Q by a rounding error to give it a margin.
void search_in_schur_basis(const System& s, std::optional<Iterate>& best) {
  const Vec unit = state_units(s);
  const auto [from, triangle, to] = real_schur(s.A, unit);
  if (triangle.size() == 0) return;
  const Mat Q = sandwich(to, s.Q);
  System schur;
  schur.A = triangle;
  schur.Cy = mul(s.Cy, from);
  schur.Q = Q;
  schur.R = s.R;
  schur.S = mul(to, s.S);
  for (int round = 0; round < 5; ++round) {
    std::optional<Iterate> found = search(schur);
    if (!found || (round > 0 && !found->acceptable())) return;
    Vec sizes = unit.cwiseAbs2();
    if (found->acceptable()) {
      found->P = sandwich(from, found->P);
      found->K = mul(from, found->K);
      if (!found->P.isZero(0)) sizes = term_sizes(s, found->P, found->K);
      found->residual = relative_size(residual_matrix(s, found->P, found->K), sizes);
      found->judge_stability(s);
      if ((round == 0 || solves_original(s, *found)) && keep_better(best, *found)) return;
    }
    schur.Q = Q + kRounding * gram(scaled(to, {}, sizes.cwiseSqrt()).transpose());
  }
}

[[noreturn]] void explain_failure(const System& s, const std::optional<Iterate>& best) {
  if (!best)
    fail_numerically(
        "no stabilising solution exists: A has a mode on or outside the unit circle (spectral radius ",
        spectral_radius(s.A), ") that Cy does not observe");
  if (const Mat joint = s.noise(); !semidefinite(joint, joint.diagonal()))
    fail_numerically(
        "no stabilising solution was found, and [Q S; S' R] is not a covariance matrix: check Q, R and S");
  if (best->stabilising())
    fail_numerically("no stabilising solution was found: the relative residual stays at ", best->residual,
                     ", so the equation is too ill-conditioned in this basis of the states");
  fail_numerically(
      "no stabilising solution exists, to working precision: a mode on the unit circle is not observed by "
      "Cy or not driven by the noise, or y's spectrum has a zero there, so A - K Cy cannot be stable");
}

}  // namespace

std::optional<Mat> error_covariance_of_gain(const System& s, const Mat& K) {
  return solve_lyapunov(closed_loop(s, K), closed_loop_noise(s, K));
}

Gains solve_riccati(const System& system) {
  System s = system;
  symmetrize(s.Q);
  symmetrize(s.R);
  std::optional<Iterate> best = search(s);
  if (!best || !best->converged()) search_in_schur_basis(s, best);
  if (!best || !best->acceptable()) explain_failure(s, best);

  // [Kf; Kv] = [P Cy'; S] Se^-1
  Gains gains = *std::move(best);
  gains.Se = innovation_covariance(s, gains.P);
  const Mat both = divide(gains.Se, beside(mul(s.Cy, gains.P), s.S.transpose())).transpose();
  gains.Kf = both.topRows(s.nx());
  gains.Kv = both.bottomRows(s.nx());
  return gains;
}

}  // namespace psidx
