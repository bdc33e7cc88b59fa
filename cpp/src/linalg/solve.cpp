#include <Eigen/LU>
#include <Eigen/QR>

#include "base/errors.hpp"
#include "linalg/decompose.hpp"
#include "linalg/triangular.hpp"

namespace psidx {

Mat solve(In a, In b) {
  if (a.empty() || b.empty()) return Mat(a.cols, b.cols);
  const Eigen::PartialPivLU<Eigen::MatrixXd> lu{Eigen::MatrixXd(to_mat(a))};
  return Eigen::MatrixXd(lu.solve(Eigen::MatrixXd(to_mat(b))));
}

Mat least_squares(In source, In target, double tolerance) {
  const Index p = source.cols, q = target.cols;
  if (source.empty() || q == 0) return Mat::Zero(p, q);
  Mat factor = Mat::Zero(p, p + q);
  for (Index i = 0; i < source.rows; i += kQrUpdateRows) {
    const Index end = std::min(i + kQrUpdateRows, source.rows);
    Mat rows = beside(source.slice(i, end), target.slice(i, end));
    qr_update(factor, rows);
  }
  Mat b = factor.rightCols(q);
  constexpr double kMargin = 0.01;  // the condition number is only an estimate, and errs low
  if (condition_number(factor.leftCols(p)) * tolerance < kMargin) {
    solve_upper(factor.leftCols(p), b);
    return b;
  }
  const Vec scales = inverse_roots(factor.leftCols(p).colwise().squaredNorm().transpose());
  Eigen::CompleteOrthogonalDecomposition<Eigen::MatrixXd> decomposition(p, p);
  decomposition.setThreshold(tolerance);
  decomposition.compute(Eigen::MatrixXd(scaled(factor.leftCols(p), {}, scales)));
  if (decomposition.info() != Eigen::Success) fail_numerically("a least-squares factorization broke down");
  return scaled(Eigen::MatrixXd(decomposition.solve(Eigen::MatrixXd(b))), scales, {});
}

}  // namespace psidx
