#include "steps/riccati_equation.hpp"

#include <cmath>
#include <random>
#include <tuple>

#include "linalg/covariance.hpp"
#include "linalg/decompose.hpp"
#include "linalg/triangular.hpp"

namespace psidx::riccati {
namespace {

bool firmly_stable(const Mat& F, double radius) {
  if (radius < 0.9) return true;
  std::minstd_rand random;
  const auto rounded = [&](double value) { return value * (random() & 1024 ? 1 + 4e-15 : 1 - 4e-15); };
  for (int draw = 0; draw < 12; ++draw) {
    const double moved = spectral_radius(Mat(F.unaryExpr(rounded)));
    if (moved >= 1) return false;
    if (std::abs(moved - radius) < 1e-4 * (1 - radius)) break;
  }
  return true;
}

/// Se^-1 b by Cholesky; nothing if a pivot is not above `tolerance` times its diagonal entry.
std::optional<Mat> divide_definite(const Mat& Se, In b, double tolerance) {
  Mat factor = beside(Se, b);
  if (!cholesky(factor, tolerance)) return std::nullopt;
  Mat x = factor.rightCols(b.cols);
  solve_upper(factor.leftCols(Se.cols()), x);
  return x;
}

}  // namespace

Mat divide(const Mat& Se, In b) {
  if (std::optional<Mat> x = divide_definite(Se, b, 1e-12)) return *std::move(x);
  if (!Se.allFinite() || semidefinite(Se, Se.diagonal())) return solve_semidefinite(Se, b);
  Mat general = solve(Se, b);
  return general.allFinite() ? general : solve_semidefinite(Se, b);
}

double relative_size(const Mat& a, const Vec& variances) {
  const Vec scale = inverse_roots(variances);
  return a.allFinite() ? scaled(a, scale, scale).cwiseAbs().maxCoeff() : kInfinity;
}

Mat Equation::gain(const Mat& P) const {
  const Mat Se = innovation(P), seen = mul(P, C.transpose());
  const Mat cross = (mul(A, seen) + S).transpose();
  if (const std::optional<Mat> solved = divide_definite(Se, cross, 1e-7)) return solved->transpose();
  Mat K = divide(Se, cross).transpose();
  // With more precise sensors than states, forming Se rounds R away. This residual keeps the two apart.
  for (int round = 0; round < 3; ++round)
    K += divide(Se, Mat(mul(closed_loop(K), seen) + S - mul(K, R)).transpose()).transpose();
  return K;
}

Mat Equation::noise(const Mat& K) const {
  const Mat cross = mul(K, S.transpose());
  return Q - cross - cross.transpose() + sandwich(K, R);
}

Mat Equation::error(const Mat& P, const Mat& K) const { return sandwich(closed_loop(K), P) + noise(K) - P; }

Vec Equation::sizes(const Mat& P, const Mat& K) const {
  return P.diagonal().cwiseAbs() + Q.diagonal().cwiseAbs() + sandwich(K, R).diagonal().cwiseAbs();
}

Vec Equation::state_units() const {
  const Index n = A.rows();
  const Vec noise_scale = inverse_roots(R.diagonal() + sandwich(C, Q).diagonal());
  const double shrink = 1 / std::max(1.0, spectral_radius(A));
  Vec seen = Vec::Zero(n);
  Mat block = scaled(C, noise_scale, {});
  for (Index k = 0; k < n; ++k, block = shrink * mul(block, A)) seen += block.colwise().squaredNorm();
  return inverse_roots(seen);
}

void Iterate::judge_stability(const Equation& e) {
  const Mat F = e.closed_loop(K);
  radius = spectral_radius(F), firm = radius < 1 && firmly_stable(F, radius);
}

bool offer(Best& best, const Iterate& found) {
  const auto merit = [](const Iterate& i) {
    return std::make_tuple(i.acceptable() && i.firm, i.stabilising(), -i.residual);
  };
  if (!best || merit(found) > merit(*best)) best = found;
  return best->converged();
}

}  // namespace psidx::riccati
