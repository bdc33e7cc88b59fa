#include "linalg/decompose.hpp"

#include <Eigen/Eigenvalues>
#include <Eigen/LU>
#include <Eigen/QR>
#include <Eigen/SVD>
#include <cmath>

#include "base/errors.hpp"
#include "linalg/triangular.hpp"

namespace psidx {
namespace {

/// QR iterations allowed for each row: ten times Eigen's default, since defective matrices converge slowly.
constexpr Index kIterationsPerRow = 400;

void require_converged(Eigen::ComputationInfo info) {
  if (info != Eigen::Success) fail_numerically("the eigenvalue iteration did not converge");
}

Eigen::MatrixXd finite_copy(In a, const char* decomposition = "an eigenvalue") {
  Eigen::MatrixXd m = to_mat(a);
  if (!m.allFinite())
    fail_numerically(decomposition, " decomposition met a value that is not finite; rescale the input");
  return m;
}

/// Osborne's balancing by powers of two, since states in unlike units spoil the QR iteration.
void balance(Eigen::MatrixXd& a) {
  constexpr double kWorthwhile = 0.9;  // a scaling must shrink the norms by a tenth, so that the sweeps end
  bool changed = true;
  for (int sweep = 0; changed && sweep < 100; ++sweep) {
    changed = false;
    for (Index i = 0; i < a.rows(); ++i) {
      const double diagonal = a(i, i);
      a(i, i) = 0;
      const double col = a.col(i).lpNorm<1>();
      const double row = a.row(i).lpNorm<1>();
      if (col == 0 || row == 0) {
        // The eigenvalue is the diagonal entry, and the others do not depend on this row or column.
        a.row(i).setZero();
        a.col(i).setZero();
        changed |= col + row > 0;
      } else if (const double f = std::exp2(std::round((std::log2(row) - std::log2(col)) / 2));
                 col * f + row / f < kWorthwhile * (col + row)) {
        a.col(i) *= f;
        a.row(i) /= f;
        changed = true;
      }
      a(i, i) = diagonal;
    }
  }
}

}  // namespace

Svd left_svd(In a) {
  if (a.empty()) return {Mat(a.rows, 0), Vec(0)};
  const Eigen::BDCSVD<Eigen::MatrixXd> svd(finite_copy(a, "a singular value"), Eigen::ComputeThinU);
  if (svd.info() != Eigen::Success) fail_numerically("a singular value decomposition did not converge");
  return {svd.matrixU(), svd.singularValues()};
}

SymmetricEigen symmetric_eigen(In a) {
  if (a.empty()) return {};
  const Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> solver(finite_copy(a));
  require_converged(solver.info());
  return {solver.eigenvalues(), solver.eigenvectors()};
}

Eigenvalues eigenvalues(In a) {
  if (a.empty()) return {};
  Eigen::MatrixXd m = to_mat(a);
  if (!m.allFinite()) return Eigenvalues(a.rows, HUGE_VAL);
  balance(m);
  Eigen::EigenSolver<Eigen::MatrixXd> solver;
  solver.setMaxIterations(kIterationsPerRow * a.rows).compute(m, false);
  require_converged(solver.info());
  return {solver.eigenvalues().begin(), solver.eigenvalues().end()};
}

RealEigenvectors real_eigenvectors(In a) {
  Eigen::EigenSolver<Eigen::MatrixXd> solver;
  solver.setMaxIterations(kIterationsPerRow * a.rows).compute(finite_copy(a));
  require_converged(solver.info());
  return {{solver.eigenvalues().begin(), solver.eigenvalues().end()}, solver.pseudoEigenvectors()};
}

Schur real_schur(In a, const Vec& unit) {
  const Vec inverse = unit.cwiseInverse();
  const Eigen::MatrixXd m = scaled(a, inverse, unit);
  if (a.empty() || !m.allFinite()) return {};
  Eigen::RealSchur<Eigen::MatrixXd> solver;
  solver.setMaxIterations(kIterationsPerRow * a.rows).compute(m);
  require_converged(solver.info());
  const Mat u = solver.matrixU();
  return {scaled(u, unit, {}), solver.matrixT(), scaled(u.transpose(), {}, inverse)};
}

double spectral_radius(In a) {
  double radius = 0;
  for (const auto& value : eigenvalues(a)) radius = std::max(radius, std::abs(value));
  return radius;
}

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

Indices closest_pairing(const Eigenvalues& a, const Eigenvalues& b) {
  const Index n = size_of(a);
  Mat cost(n, n);
  for (Index i = 0; i < n; ++i)
    for (Index j = 0; j < n; ++j) cost(i, j) = std::norm(a[i] - b[j]);
  if (!cost.allFinite()) fail_numerically("the eigenvalues of A could not be computed");
  Indices row_of(n + 1, -1), came_from(n + 1);  // column n holds the row that is being placed
  Vec row_price = Vec::Zero(n);
  Vec column_price = Vec::Zero(n + 1);
  for (Index row = 0; row < n; ++row) {
    Vec distance = Vec::Constant(n, INFINITY);
    std::vector<bool> reached(n + 1);
    Index column = n;
    for (row_of[n] = row; row_of[column] >= 0;) {
      reached[column] = true;
      const Index from = row_of[column];
      Index nearest = -1;
      for (Index j = 0; j < n; ++j) {
        if (reached[j]) continue;
        if (const double reduced = cost(from, j) - row_price[from] - column_price[j]; reduced < distance[j]) {
          distance[j] = reduced;
          came_from[j] = column;
        }
        if (nearest < 0 || distance[j] < distance[nearest]) nearest = j;
      }
      const double step = distance[nearest];
      for (Index j = 0; j <= n; ++j) {
        if (reached[j]) {
          row_price[row_of[j]] += step;
          column_price[j] -= step;
        } else {
          distance[j] -= step;
        }
      }
      column = nearest;
    }
    for (; column != n; column = came_from[column]) row_of[column] = row_of[came_from[column]];
  }
  row_of.pop_back();
  return row_of;
}

}  // namespace psidx
