#include "steps/riccati.hpp"

#include <cmath>
#include <limits>

#include "errors.hpp"
#include "linalg/decompose.hpp"
#include "linalg/lyapunov.hpp"
#include "linalg/triangular.hpp"

namespace psidx {
namespace {

struct Equation {
  Mat A, C, Q, R, S;

  [[nodiscard]] Mat closed_loop(const Mat& K) const { return A - mul(K, C); }
  [[nodiscard]] Mat innovation(const Mat& P) const { return sandwich(C, P) + R; }
  [[nodiscard]] Mat gain(const Mat& P) const {
    const Mat cross = mul(A, P, C.transpose()) + S;
    const Mat Se = innovation(P);
    const bool covariance = Se.diagonal().minCoeff() >= 0;
    return (covariance ? solve_semidefinite(Se, cross.transpose()) : solve(Se, cross.transpose()))
        .transpose();
  }
  /// cov(w - K v)
  [[nodiscard]] Mat noise(const Mat& K) const {
    const Mat cross = mul(K, S.transpose());
    return Q - cross - cross.transpose() + sandwich(K, R);
  }
};

/// A gain that stabilises whenever one exists: that of unit noises, by structure-preserving doubling.
Mat unit_noise_gain(const Equation& e) {
  const Index n = e.A.rows();
  // Units in which each state is seen about equally well, and then each channel sees about equally much.
  const Vec noise_scale = inverse_roots(e.R.diagonal() + sandwich(e.C, e.Q).diagonal());
  const double shrink = 1 / std::max(1.0, spectral_radius(e.A));
  Vec seen = Vec::Zero(n);
  Mat block = scaled(e.C, noise_scale, {});
  for (Index k = 0; k < n; ++k, block = shrink * mul(block, e.A)) seen += block.colwise().squaredNorm();
  const Vec unit = inverse_roots(seen), inverse = unit.cwiseInverse();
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

/// The error covariance under the first gain found that is safely stabilising.
std::optional<Mat> first_iterate(const Equation& e) {
  const Index n = e.A.rows();
  std::optional<Mat> best;
  double least = 1;
  for (int attempt = 0; attempt < 3 && least > 0.999; ++attempt) {
    // An identified model is nearly in innovation form, where the first of these is the answer.
    const Mat K = attempt == 0   ? e.gain(Mat::Zero(n, n))
                  : attempt == 1 ? Mat(Mat::Zero(n, e.C.rows()))
                                 : unit_noise_gain(e);
    const Mat F = e.closed_loop(K);
    const double radius = spectral_radius(F);
    if (radius >= least) continue;
    Mat noise = e.noise(K);
    // With a singular R this gain can leave Se singular too; any larger P is as good a start.
    noise.diagonal() += 1e-8 * e.Q.diagonal().cwiseAbs();
    if (auto P = solve_lyapunov(F, noise)) best = P, least = radius;
  }
  return best;
}

double relative_size(const Mat& a, const Vec& variances) {
  const Vec scale = inverse_roots(variances);
  return a.allFinite() ? scaled(a, scale, scale).cwiseAbs().maxCoeff()
                       : std::numeric_limits<double>::infinity();
}

}  // namespace

Gain steady_gain(In A, In Cy, In Q, In R, In S) {
  Equation e{to_mat(A), to_mat(Cy), to_mat(Q), to_mat(R), to_mat(S)};
  symmetrize(e.Q), symmetrize(e.R);
  Gain out;
  const std::optional<Mat> start = first_iterate(e);
  if (!start) {
    out.failure =
        text("no stabilising solution exists: A has a mode on or outside the unit circle (spectral radius ",
             spectral_radius(A), ") that Cy does not observe");
    return out;
  }

  Mat P = *start;
  out.residual = std::numeric_limits<double>::infinity();
  double last_change = out.residual;
  for (int round = 0, stalled = 0; round < 200 && stalled < 3; ++round) {
    const Mat K = e.gain(P), F = e.closed_loop(K), carried = sandwich(F, P);
    const Mat error = carried + e.noise(K) - P;
    const Vec size =
        P.diagonal().cwiseAbs() + e.Q.diagonal().cwiseAbs() + sandwich(K, e.R).diagonal().cwiseAbs();
    const double residual = relative_size(error, size);
    // Solving for the correction, not for P, also refines away the Lyapunov solver's rounding.
    const std::optional<Mat> step = solve_lyapunov(F, error);
    if (!step) break;
    if (residual < std::max(out.residual, 1e-15)) out.P = P, out.K = K, out.residual = residual;
    const double change = relative_size(*step, size);
    if (change < 1e-14) break;
    stalled = residual < 1e-7 && change < 1e-3 && change > 0.9 * last_change ? stalled + 1 : 0;
    last_change = std::min(last_change, change);
    P += *step;
  }
  if (out.K.size()) out.radius = spectral_radius(e.closed_loop(out.K));
  if (out.K.size() == 0 || out.radius > 1 - 1e-14) {
    out.failure =
        "no stabilising solution exists: a mode on the unit circle is not driven by the noise, or y's "
        "spectrum "
        "has a zero there, so A - K Cy cannot be stable";
  } else if (!(out.residual < 1e-6)) {
    out.failure = text("no stabilising solution was found: the relative residual stays at ", out.residual,
                       "; check that [Q S; S' R] is a covariance matrix");
  } else {
    out.Se = e.innovation(out.P);
    const Mat gains = solve_semidefinite(out.Se, beside(mul(e.C, out.P), e.S.transpose())).transpose();
    out.Kf = gains.topRows(A.rows), out.Kv = gains.bottomRows(A.rows);
  }
  return out;
}

}  // namespace psidx
