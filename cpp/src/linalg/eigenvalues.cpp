#include <Eigen/Eigenvalues>
#include <cmath>
#include <limits>

#include "linalg/decompose.hpp"

namespace psidx {
namespace {

/// Osborne's balancing by powers of two, since states in unlike units spoil the QR iteration.
void balance(Eigen::MatrixXd& a) {
  for (int sweep = 0, changed = 1; changed && sweep < 100; ++sweep) {
    changed = 0;
    for (Index i = 0; i < a.rows(); ++i) {
      const double diagonal = a(i, i);
      a(i, i) = 0;
      const double col = a.col(i).lpNorm<1>(), row = a.row(i).lpNorm<1>();
      if (col == 0 || row == 0) {
        // The eigenvalue is the diagonal entry, and the others do not depend on this row or column.
        a.row(i).setZero(), a.col(i).setZero();
        changed |= col + row > 0;
      } else if (const double f = std::exp2(std::round((std::log2(row) - std::log2(col)) / 2));
                 col * f + row / f < 0.9 * (col + row)) {
        a.col(i) *= f, a.row(i) /= f;
        changed = 1;
      }
      a(i, i) = diagonal;
    }
  }
}

}  // namespace

SymmetricEigen symmetric_eigen(In a) {
  if (a.empty()) return {};
  const Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> solver{Eigen::MatrixXd(to_mat(a))};
  return {solver.eigenvalues(), solver.eigenvectors()};
}

std::vector<std::complex<double>> eigenvalues(In a) {
  if (a.empty()) return {};
  Eigen::MatrixXd m = to_mat(a);
  std::vector<std::complex<double>> values(static_cast<std::size_t>(a.rows),
                                           std::numeric_limits<double>::infinity());
  if (!m.allFinite()) return values;
  balance(m);
  Eigen::EigenSolver<Eigen::MatrixXd> solver;
  solver.setMaxIterations(400 * a.rows).compute(m, false);
  if (solver.info() != Eigen::Success) throw std::runtime_error("the eigenvalue iteration did not converge");
  for (Index i = 0; i < a.rows; ++i) values[i] = solver.eigenvalues()[i];
  return values;
}

Schur real_schur(In a, const Vec& unit) {
  const Vec inverse = unit.cwiseInverse();
  const Eigen::MatrixXd m = scaled(a, inverse, unit);
  if (a.empty() || !m.allFinite()) return {};
  Eigen::RealSchur<Eigen::MatrixXd> solver;
  solver.setMaxIterations(400 * a.rows).compute(m);
  if (solver.info() != Eigen::Success) return {};
  const Mat u = solver.matrixU();
  return {scaled(u, unit, {}), solver.matrixT(), scaled(u.transpose(), {}, inverse)};
}

double spectral_radius(In a) {
  double radius = 0;
  for (const auto& value : eigenvalues(a)) radius = std::max(radius, std::abs(value));
  return radius;
}

}  // namespace psidx
