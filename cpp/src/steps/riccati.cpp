#include "steps/riccati.hpp"

#include <cmath>
#include <limits>

#include "errors.hpp"
#include "linalg/covariance.hpp"
#include "linalg/decompose.hpp"
#include "linalg/lyapunov.hpp"
#include "linalg/triangular.hpp"

namespace psidx {
namespace {

/// Se^-1 b. Se may be singular; it is indefinite only if [Q S; S' R] is no covariance.
Mat divide(const Mat& Se, In b) {
  Mat factor = beside(Se, b);
  if (!cholesky(factor, 1e-12)) {
    if (!Se.allFinite() || semidefinite(Se, Se.diagonal())) return solve_semidefinite(Se, b);
    Mat general = solve(Se, b);
    return general.allFinite() ? general : solve_semidefinite(Se, b);
  }
  Mat x = factor.rightCols(b.cols);
  solve_upper(factor.leftCols(Se.cols()), x);
  return x;
}

struct Equation {
  Mat A, C, Q, R, S;

  [[nodiscard]] Mat closed_loop(const Mat& K) const { return A - mul(K, C); }
  [[nodiscard]] Mat innovation(const Mat& P) const { return sandwich(C, P) + R; }
  [[nodiscard]] Mat gain(const Mat& P) const {
    return divide(innovation(P), Mat(mul(C, P, A.transpose()) + S.transpose())).transpose();
  }
  /// cov(w - K v)
  [[nodiscard]] Mat noise(const Mat& K) const {
    const Mat cross = mul(K, S.transpose());
    return Q - cross - cross.transpose() + sandwich(K, R);
  }
};

/// Units in which each state is seen about equally well.
Vec state_units(const Equation& e) {
  const Index n = e.A.rows();
  const Vec noise_scale = inverse_roots(e.R.diagonal() + sandwich(e.C, e.Q).diagonal());
  const double shrink = 1 / std::max(1.0, spectral_radius(e.A));
  Vec seen = Vec::Zero(n);
  Mat block = scaled(e.C, noise_scale, {});
  for (Index k = 0; k < n; ++k, block = shrink * mul(block, e.A)) seen += block.colwise().squaredNorm();
  return inverse_roots(seen);
}

/// X = F X F' + noise, solved on the Schur form of F in these units. Slower than on F itself, but squaring
/// cannot move a triangle's eigenvalues, as it does those of a dense F that is far from normal.
std::optional<Mat> schur_lyapunov(const Mat& F, const Mat& noise, const Vec& unit) {
  const Vec inverse = unit.cwiseInverse();
  const Schur schur = real_schur(scaled(F, inverse, unit));
  if (schur.t.size() == 0) return std::nullopt;
  const std::optional<Mat> x =
      solve_lyapunov(schur.t, sandwich(scaled(schur.u.transpose(), {}, inverse), noise));
  if (!x) return std::nullopt;
  return sandwich(scaled(schur.u, unit, {}), *x);
}

/// A gain that stabilises whenever one exists: that of unit noises, by structure-preserving doubling.
Mat unit_noise_gain(const Equation& e) {
  const Index n = e.A.rows();
  const Vec unit = state_units(e), inverse = unit.cwiseInverse();
  const Vec rows = inverse_roots(scaled(e.C, {}, unit).rowwise().squaredNorm());
  const Mat A = scaled(e.A, inverse, unit), C = scaled(e.C, rows, unit), I = Mat::Identity(n, n);

  Mat a = A.transpose(), g = gram(C), h = I;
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

constexpr double kInfinity = std::numeric_limits<double>::infinity();

double relative_size(const Mat& a, const Vec& variances) {
  const Vec scale = inverse_roots(variances);
  return a.allFinite() ? scaled(a, scale, scale).cwiseAbs().maxCoeff() : kInfinity;
}

struct Iterate {
  Mat P, K;
  double residual = kInfinity;
  double change = kInfinity;  // the relative size of the next Newton step, which estimates P's error
  double radius = kInfinity;

  /// Where the only solution leaves F on the unit circle, the iterates creep toward it without converging.
  [[nodiscard]] bool stabilising() const {
    return radius < 1 - 1e-14 && (radius < 1 - 1e-6 || change < 1e-2);
  }
  [[nodiscard]] bool acceptable() const { return stabilising() && residual < 1e-6; }
};

/// The best iterate of Newton's method from a stabilising gain.
Iterate newton(const Equation& e, const Mat& first_gain, double first_radius, bool careful) {
  const Vec unit = careful ? state_units(e) : Vec();
  const auto lyapunov = [&](const Mat& F, const Mat& noise) {
    return careful ? schur_lyapunov(F, noise, unit) : solve_lyapunov(F, noise);
  };
  Mat noise = e.noise(first_gain);
  const Index n = e.A.rows();
  // In innovation form this gain leaves no noise, and P = 0 exactly.
  if (const double left = relative_size(noise, 2 * e.Q.diagonal().cwiseAbs());
      left < 1e-14 && semidefinite(noise, e.Q.diagonal()))
    return {Mat::Zero(n, n), first_gain, left, 0, first_radius};
  // With a singular R this gain can leave Se singular too; any larger P is as good a start.
  noise.diagonal() += 1e-8 * e.Q.diagonal().cwiseAbs();
  const std::optional<Mat> start = lyapunov(e.closed_loop(first_gain), noise);
  if (!start) return {};

  Iterate best;
  Mat P = *start;
  double least_change = kInfinity;
  for (int round = 0, stalled = 0; round < 200 && stalled < 3; ++round) {
    const Mat K = e.gain(P), F = e.closed_loop(K);
    const Mat error = sandwich(F, P) + e.noise(K) - P;
    const Vec size =
        P.diagonal().cwiseAbs() + e.Q.diagonal().cwiseAbs() + sandwich(K, e.R).diagonal().cwiseAbs();
    const double residual = relative_size(error, size);
    // Solving for the correction, not for P, also refines away the Lyapunov solver's rounding.
    const std::optional<Mat> step = lyapunov(F, error);
    if (!step) break;
    const double change = relative_size(*step, size);
    if (residual < std::max(best.residual, 1e-15)) best = {P, K, residual, change};
    if (change < 1e-14 || (change < 1e-12 && residual < 1e-14)) break;
    stalled = residual < 1e-7 && change < 1e-3 && change > 0.9 * least_change ? stalled + 1 : 0;
    least_change = std::min(least_change, change);
    P += *step;
  }
  if (best.K.size()) best.radius = spectral_radius(e.closed_loop(best.K));
  return best;
}

/// Runs Newton's method from one gain after another until it converges. A start that barely stabilises has a
/// huge P, which can lose every digit, so those go last. Nothing if no gain stabilises.
std::optional<Iterate> search(const Equation& e) {
  const Index n = e.A.rows();
  std::optional<Iterate> best;
  const auto converges = [&](const Mat& K, double radius) {
    for (const bool careful : {false, true}) {
      const Iterate found = newton(e, K, radius, careful);
      if (!best || (found.stabilising() && (!best->stabilising() || found.residual < best->residual)))
        best = found;
      if (best->stabilising() && best->residual < 1e-12) return true;
    }
    return false;
  };
  std::vector<std::pair<Mat, double>> marginal;
  for (int attempt = 0; attempt < 3; ++attempt) {
    // An identified model is nearly in innovation form, where the first of these is the answer.
    const Mat K = attempt == 0   ? e.gain(Mat::Zero(n, n))
                  : attempt == 1 ? Mat(Mat::Zero(n, e.C.rows()))
                                 : unit_noise_gain(e);
    const double radius = spectral_radius(e.closed_loop(K));
    if (radius <= 0.999 && converges(K, radius)) return best;
    if (radius > 0.999 && radius < 1) marginal.emplace_back(K, radius);
  }
  for (const auto& [K, radius] : marginal)
    if (converges(K, radius)) break;
  return best;
}

}  // namespace

Gain steady_gain(In A, In Cy, In Q, In R, In S) {
  Equation e{to_mat(A), to_mat(Cy), to_mat(Q), to_mat(R), to_mat(S)};
  symmetrize(e.Q), symmetrize(e.R);
  Gain out;
  const std::optional<Iterate> found = search(e);
  if (!found) {
    out.failure =
        text("no stabilising solution exists: A has a mode on or outside the unit circle (spectral radius ",
             spectral_radius(A), ") that Cy does not observe");
    return out;
  }
  out.P = found->P, out.K = found->K, out.residual = found->residual, out.radius = found->radius;
  if (found->acceptable()) {
    out.Se = e.innovation(out.P);
    const Mat gains = divide(out.Se, beside(mul(e.C, out.P), e.S.transpose())).transpose();
    out.Kf = gains.topRows(A.rows), out.Kv = gains.bottomRows(A.rows);
  } else if (const Mat joint = above(beside(e.Q, e.S), beside(e.S.transpose(), e.R));
             !semidefinite(joint, joint.diagonal())) {
    out.failure =
        "no stabilising solution was found, and [Q S; S' R] is not a covariance matrix: check Q, R and S";
  } else if (found->stabilising()) {
    out.failure = text("no stabilising solution was found: the relative residual stays at ", out.residual,
                       ", so the equation is too ill-conditioned in this basis of the states");
  } else {
    out.failure =
        "no stabilising solution exists, to working precision: a mode on the unit circle is not observed by "
        "Cy or not driven by the noise, or y's spectrum has a zero there, so A - K Cy cannot be stable";
  }
  return out;
}

}  // namespace psidx
