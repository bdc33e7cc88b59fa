#include "steps/riccati.hpp"

#include <cmath>

#include "base/errors.hpp"
#include "base/interrupt.hpp"
#include "linalg/covariance.hpp"
#include "linalg/decompose.hpp"
#include "linalg/triangular.hpp"
#include "steps/riccati_newton.hpp"

namespace psidx {
namespace {

using namespace riccati;

/// Q raised by this share of each state's size leaves the residual at rounding, and gives F a margin where
/// the exact solution is stable only by luck.
constexpr double kNudge = 1e-15;

/// A nudge must not make a solution where there is none. There, F's margin shrinks as the residual falls to
/// what rounding P would leave.
bool survives_nudge(const Equation& e, const Iterate& found) {
  const Vec reach = apply(Mat(e.closed_loop(found.K).cwiseAbs()), found.P.diagonal().cwiseAbs().cwiseSqrt());
  const double rounding = 1e-15 * reach.cwiseProduct(inverse_roots(e.sizes(found.P, found.K))).squaredNorm();
  return found.residual < std::max(1e-12, rounding) && found.radius < 1 - 1e-7;
}

/// Near a Jordan block with little noise, P's eigenvalues span many decades, and in a dense basis rounding
/// swamps the least. Where A is triangular each of those has a state of its own, and keeps its digits.
bool search_in_schur_basis(const Equation& e, Best& best) {
  const Vec unit = e.state_units();
  const auto [from, triangle, to] = real_schur(e.A, unit);
  if (triangle.size() == 0) return false;
  const Mat Q = sandwich(to, e.Q);
  Equation turned{triangle, mul(e.C, from), Q, e.R, mul(to, e.S)};
  for (int round = 0; round < 5; ++round) {
    Best found = search(turned);
    if (!found || (round > 0 && !found->acceptable())) return false;
    Vec size = unit.cwiseAbs2();
    if (found->acceptable()) {
      found->P = sandwich(from, found->P), found->K = mul(from, found->K);
      if (!found->P.isZero(0)) size = e.sizes(found->P, found->K);
      found->residual = relative_size(e.error(found->P, found->K), size);
      found->judge_stability(e);
      if ((round == 0 || survives_nudge(e, *found)) && offer(best, *found)) return true;
    }
    turned.Q = Q + kNudge * gram(scaled(to, {}, size.cwiseSqrt()).transpose());
  }
  return false;
}

/// The Kalman filter's own recursion, on a root of P, which holds twice the decades. It needs no stabilising
/// start, but converges only as fast as F forgets.
void recur_on_roots(const Equation& e, Best& best) {
  const Index n = e.A.rows(), m = e.C.rows();
  const Mat outputs = above(e.C, e.A).transpose();
  Mat noise = Mat::Zero(m + n, m + n), root = e.state_units().asDiagonal();
  qr_update_copy(noise, pivoted_cholesky(above(beside(e.R, e.S.transpose()), beside(e.S, e.Q))).rows);
  const double steps = std::min(4000.0, 1e9 / (double(n) * std::pow(double(m + n), 2)));
  for (int step = 1; step <= steps; ++step) {
    checkpoint();
    Mat factor = noise, rows = above(mul(root, outputs), Mat(Mat::Zero(n, m + n)));
    rows.bottomRightCorner(n, n).diagonal() = std::sqrt(kNudge) * root.colwise().norm();
    qr_update(factor, rows);
    root = factor.bottomRightCorner(n, n);
    if (!root.allFinite()) return;
    if (step % 50 > 0) continue;
    Iterate found{gram(root), factor.topRightCorner(m, n)};
    solve_upper(factor.topLeftCorner(m, m), found.K);
    found.K.transposeInPlace();
    found.residual = relative_size(e.error(found.P, found.K), e.sizes(found.P, found.K));
    if (!(found.residual < 1e-6)) continue;
    found.judge_stability(e);
    if (survives_nudge(e, found) && offer(best, found)) return;
  }
}

}  // namespace

Gains solve_riccati(const System& system) {
  Equation e{system.A, system.Cy, system.Q, system.R, system.S};
  symmetrize(e.Q);
  symmetrize(e.R);
  Best found = search(e);
  if (!(found && found->converged()) && !search_in_schur_basis(e, found)) recur_on_roots(e, found);
  if (!found)
    fail_numerically(
        "no stabilising solution exists: A has a mode on or outside the unit circle (spectral radius ",
        spectral_radius(e.A), ") that Cy does not observe");
  if (found->acceptable()) {
    const Mat Se = e.innovation(found->P);
    const Mat gains = divide(Se, beside(mul(e.C, found->P), e.S.transpose())).transpose();
    const Index nx = system.nx();
    return {found->K, gains.topRows(nx), gains.bottomRows(nx), found->P, Se, found->residual, found->radius};
  }
  if (const Mat joint = above(beside(e.Q, e.S), beside(e.S.transpose(), e.R));
      !semidefinite(joint, joint.diagonal()))
    fail_numerically(
        "no stabilising solution was found, and [Q S; S' R] is not a covariance matrix: check Q, R and S");
  if (found->stabilising())
    fail_numerically("no stabilising solution was found: the relative residual stays at ", found->residual,
                     ", so the equation is too ill-conditioned in this basis of the states");
  fail_numerically(
      "no stabilising solution exists, to working precision: a mode on the unit circle is not observed by "
      "Cy or not driven by the noise, or y's spectrum has a zero there, so A - K Cy cannot be stable");
}

}  // namespace psidx
