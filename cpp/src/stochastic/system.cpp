#include "stochastic/system.hpp"

#include "base/errors.hpp"

namespace psidx {
namespace stochastic {

System::System(const StochasticModel::Parameters& p)
    : A(to_mat(p.A)),
      Cy(to_mat(p.Cy)),
      Cz(to_mat(p.Cz)),
      Q(to_mat(p.Q)),
      R(to_mat(p.R)),
      S(to_mat(p.S)),
      Rz(to_mat(p.Rz)),
      Sxz(to_mat(p.Sxz)),
      Syz(to_mat(p.Syz)),
      B(to_mat(p.B)),
      Dy(to_mat(p.Dy)),
      Dz(to_mat(p.Dz)),
      nx(A.rows()),
      ny(Cy.rows()),
      nz(Cz.rows()),
      nu(B.cols()) {}

StochasticModel System::model() const {
  return StochasticModel({to_matrix(A), to_matrix(Cy), to_matrix(Cz), to_matrix(Q), to_matrix(R),
                          to_matrix(S), to_matrix(Rz), to_matrix(Sxz), to_matrix(Syz), to_matrix(B),
                          to_matrix(Dy), to_matrix(Dz)});
}

Mat System::noise() const {
  const Mat primary = above(beside(Q, S), beside(S.transpose(), R)), cross = above(Sxz, Syz);
  return above(beside(primary, cross), beside(cross.transpose(), Rz));
}

void System::set_noise(const Mat& joint) {
  Q = joint.topLeftCorner(nx, nx), S = joint.block(0, nx, nx, ny), R = joint.block(nx, nx, ny, ny);
  Sxz = joint.topRightCorner(nx, nz), Syz = joint.block(nx, nx + ny, ny, nz);
  Rz = joint.bottomRightCorner(nz, nz);
}

void System::require_input(View u, Index n) const {
  if (nu == 0 && u.cols > 0)
    refuse("u was given, but this model has no inputs; leave u out, or give the model B, Dy or Dz");
  if (nu > 0 && absent(u))
    refuse("u is missing: this model has ", counted(nu, "input"), "; pass u of shape (", n, ", ", nu, ")");
  if (nu > 0) require_matrix("u", u, n, nu);
}

}  // namespace stochastic

StochasticModel::StochasticModel(Parameters parameters) : p_(std::move(parameters)) {
  using namespace stochastic;
  if (p_.A.empty()) refuse("A is empty; a model needs at least one state");
  if (p_.Cy.empty()) refuse("Cy is empty; a model needs at least one channel of y");
  const Index x = nx(), y = ny(), z = nz();
  const Index u = !absent(p_.B) ? p_.B.cols() : !absent(p_.Dy) ? p_.Dy.cols() : p_.Dz.cols();
  const auto optional = [](const char* name, Matrix& m, Index rows, Index cols) {
    if (absent(m)) m = Matrix(rows, cols);
    require_matrix(name, m, rows, cols);
  };
  const auto covariance = [](const char* name, Matrix& m, Index n) {
    const Mat symmetric = require_symmetric(name, m, n);
    require_semidefinite(name, symmetric);
    m = to_matrix(symmetric);
  };
  require_matrix("A", p_.A, x, x);
  require_matrix("Cy", p_.Cy, y, x);
  optional("Cz", p_.Cz, z, x);
  optional("S", p_.S, x, y);
  optional("Rz", p_.Rz, z, z);
  optional("Sxz", p_.Sxz, x, z);
  optional("Syz", p_.Syz, y, z);
  optional("B", p_.B, x, u);
  optional("Dy", p_.Dy, y, u);
  optional("Dz", p_.Dz, z, u);
  covariance("Q", p_.Q, x);
  covariance("R", p_.R, y);
  covariance("Rz", p_.Rz, z);
  const Mat joint = System(p_).noise();
  require_semidefinite("[Q S; S' R]", joint.topLeftCorner(x + y, x + y));
  require_semidefinite("[Q S Sxz; S' R Syz; Sxz' Syz' Rz]", joint);
}

}  // namespace psidx
