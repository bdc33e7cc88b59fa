#include <Eigen/Eigenvalues>
#include <cmath>
#include <limits>

#include "base/errors.hpp"
#include "linalg/eigenvectors.hpp"

namespace psidx {
namespace {

/// QR iterations allowed for each row: ten times Eigen's default, since defective matrices converge slowly.
constexpr Index kIterationsPerRow = 400;

void require_converged(Eigen::ComputationInfo info) {
  if (info != Eigen::Success) fail_numerically("the eigenvalue iteration did not converge");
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

SymmetricEigen symmetric_eigen(In a) {
  if (a.empty()) return {};
  const Eigen::MatrixXd m = to_mat(a);
  if (!m.allFinite())
    fail_numerically("an eigenvalue decomposition met a value that is not finite; rescale the input");
  const Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> solver(m);
  require_converged(solver.info());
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
  solver.setMaxIterations(kIterationsPerRow * a.rows).compute(m, false);
  require_converged(solver.info());
  for (Index i = 0; i < a.rows; ++i) values[i] = solver.eigenvalues()[i];
  return values;
}

RealEigenvectors real_eigenvectors(In a) {
  const Eigen::MatrixXd m = to_mat(a);
  if (!m.allFinite())
    fail_numerically("an eigenvalue decomposition met a value that is not finite; rescale the input");
  Eigen::EigenSolver<Eigen::MatrixXd> solver;
  solver.setMaxIterations(kIterationsPerRow * a.rows).compute(m);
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

}  // namespace psidx
