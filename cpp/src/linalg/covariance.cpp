#include "linalg/covariance.hpp"

#include <cmath>

#include "base/errors.hpp"
#include "base/interrupt.hpp"
#include "linalg/decompose.hpp"

namespace psidx {
namespace {

/// The error allowed in a correlation: half of double's digits, since callers compute their covariances.
constexpr double kCorrelationRounding = 1e-8;
/// An eigenvalue under this share of their sum is the decomposition's own error: about two epsilons.
constexpr double kZeroEigenvalue = 4e-16;
/// A power of A with no product a(i, j) a(j, i) above this has decayed: its entries are about 1e-10.
constexpr double kDecayed = 1e-20;
/// A term under this share of the sum cannot change it: it is under a tenth of double's epsilon.
constexpr double kNegligible = 1e-17;

}  // namespace

Mat require_symmetric(const char* name, View a, Index n) {
  require_matrix(name, a, n, n);
  for (Index i = 0; i < n; ++i)
    for (Index j = 0; j < i; ++j) {
      const double size = std::sqrt(std::abs(a(i, i))) * std::sqrt(std::abs(a(j, j))) + std::abs(a(i, j));
      if (std::abs(a(i, j) - a(j, i)) > kCorrelationRounding * size)
        refuse(name, " must be symmetric, but its entries (", i, ", ", j, ") and (", j, ", ", i,
               ") differ by ", std::abs(a(i, j) - a(j, i)),
               "; if that is rounding, average it with its transpose");
    }
  Mat out = to_mat(a);
  symmetrize(out);
  return out;
}

bool semidefinite(const Mat& a, const Vec& variances) {
  for (Index i = 0; i < a.rows(); ++i)
    if (variances[i] <= 0 && !a.row(i).isZero(0)) return false;
  const Vec scale = inverse_roots(variances);
  const Mat correlations = scaled(a, scale, scale);
  return a.size() == 0 ||
         (correlations.allFinite() && symmetric_eigen(correlations).values[0] >= -kCorrelationRounding);
}

void require_semidefinite(const char* name, const Mat& a) {
  if (!semidefinite(a, a.diagonal()))
    refuse(name, " must be a covariance matrix, but it is not positive semidefinite (least eigenvalue ",
           symmetric_eigen(a).values[0], "); no variance may be negative and no correlation above 1");
}

Mat covariance_root(const Mat& a, const Vec& variances) {
  const Vec scale = inverse_roots(variances);
  const SymmetricEigen eigen = symmetric_eigen(scaled(a, scale, scale));
  const double floor = kZeroEigenvalue * eigen.values.cwiseAbs().sum();
  const Vec roots =
      eigen.values.unaryExpr([&](double value) { return value > floor ? std::sqrt(value) : 0.0; });
  // The symmetric root does not depend on the eigenvectors' signs, so a seed means the same everywhere.
  return scaled(mul(scaled(eigen.vectors, {}, roots), eigen.vectors.transpose()), {},
                variances.cwiseMax(0).cwiseSqrt());
}

std::optional<Mat> solve_lyapunov(In a, In q) {
  Mat x = to_mat(q);
  if (a.empty()) return x;
  Mat step = to_mat(a);
  for (int round = 0; round < 64; ++round) {
    checkpoint();
    // X is the sum of A^k Q A^k' over k. Each round doubles the number of terms.
    const Mat transposed = to_mat(step.transpose());
    Mat term = zeros(x.rows(), x.cols());
    add_upper_product(term, mul(x, transposed), transposed);
    mirror_upper(term);
    x += term;
    step = mul(step, step);
    if (!std::isfinite(x.sum() + step.sum())) return std::nullopt;
    // Neither test depends on the states' units.
    if (!(step.diagonal().cwiseAbs2().maxCoeff() < kDecayed &&
          step.cwiseProduct(step.transpose()).cwiseAbs().maxCoeff() < kDecayed))
      continue;
    const Vec size = x.diagonal().cwiseAbs().cwiseSqrt();
    if ((term.array().abs() <= kNegligible * (mul(size, size.transpose()) + x.cwiseAbs()).array()).all())
      return x;
  }
  return std::nullopt;
}

}  // namespace psidx
