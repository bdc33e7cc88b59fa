#include "stochastic/system.hpp"

#include "base/errors.hpp"

namespace psidx {
namespace stochastic {

System to_system(const StochasticModel::Parameters& p) {
  System s;
  s.A = to_mat(p.A);
  s.B = to_mat(p.B);
  s.Cy = to_mat(p.Cy);
  s.Dy = to_mat(p.Dy);
  s.Cz = to_mat(p.Cz);
  s.Dz = to_mat(p.Dz);
  s.Q = to_mat(p.Q);
  s.R = to_mat(p.R);
  s.S = to_mat(p.S);
  s.Rz = to_mat(p.Rz);
  s.Sxz = to_mat(p.Sxz);
  s.Syz = to_mat(p.Syz);
  return s;
}

StochasticModel to_model(const System& s) {
  return StochasticModel({to_matrix(s.A), to_matrix(s.Cy), to_matrix(s.Cz), to_matrix(s.Q), to_matrix(s.R),
                          to_matrix(s.S), to_matrix(s.Rz), to_matrix(s.Sxz), to_matrix(s.Syz), to_matrix(s.B),
                          to_matrix(s.Dy), to_matrix(s.Dz)});
}

Mat primary_noise(const System& s) { return above(beside(s.Q, s.S), beside(s.S.transpose(), s.R)); }

Mat joint_noise(const System& s) {
  const Mat cross = above(s.Sxz, s.Syz);
  return above(beside(primary_noise(s), cross), beside(cross.transpose(), s.Rz));
}

void set_joint_noise(System& s, const Mat& joint) {
  const Index nx = s.nx(), ny = s.ny(), nz = s.nz();
  s.Q = joint.topLeftCorner(nx, nx);
  s.S = joint.block(0, nx, nx, ny);
  s.R = joint.block(nx, nx, ny, ny);
  s.Sxz = joint.topRightCorner(nx, nz);
  s.Syz = joint.block(nx, nx + ny, ny, nz);
  s.Rz = joint.bottomRightCorner(nz, nz);
}

void require_input(const System& s, View u, Index n) {
  const Index nu = s.nu();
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
  const Mat joint = joint_noise(to_system(p_));
  require_semidefinite("[Q S; S' R]", joint.topLeftCorner(x + y, x + y));
  require_semidefinite("[Q S Sxz; S' R Syz; Sxz' Syz' Rz]", joint);
}

}  // namespace psidx
