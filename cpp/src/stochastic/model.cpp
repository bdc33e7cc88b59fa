// A given or a random model, and random signals from it.
#include <cmath>

#include "base/errors.hpp"
#include "linalg/covariance.hpp"
#include "linalg/random.hpp"
#include "stochastic/filter.hpp"

namespace psidx {
namespace {

using namespace stochastic;

/// Damped rotations in a random basis. Each has a band of frequencies to itself, since a few channels cannot
/// tell close modes apart.
Mat random_dynamics(Index nx, Draws& draws) {
  constexpr double kPi = 3.141592653589793;
  constexpr double kLeast = 0.7, kGreatest = 0.97;  // moduli, for time constants of 3 to 33 samples
  Mat modes = Mat::Zero(nx, nx);
  const Index pairs = nx / 2;
  for (Index i = 0; i < pairs; ++i) {
    const double radius = draws.uniform(kLeast, kGreatest);
    const double angle = kPi * (double(i) + draws.uniform(0.15, 0.85)) / double(pairs);
    const double re = radius * std::cos(angle);
    const double im = radius * std::sin(angle);
    modes.block(2 * i, 2 * i, 2, 2) << re, im, -im, re;
  }
  if (nx % 2) modes(nx - 1, nx - 1) = draws.uniform(kLeast, kGreatest);
  const Mat basis = draws.orthogonal(nx);
  return mul(basis, modes, basis.transpose());
}

}  // namespace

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

Mat joint_noise(const System& s) {
  const Mat cross = above(s.Sxz, s.Syz);
  return above(beside(s.noise(), cross), beside(cross.transpose(), s.Rz));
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

StochasticModel StochasticModel::random(Index nx, Index ny, Index nz, std::uint64_t seed, Index nu) {
  require_at_least("nx", nx, 1);
  require_at_least("ny", ny, 1);
  require_at_least("nz", nz, 0);
  require_at_least("nu", nu, 0);
  const double outputs = double(nx) + double(ny) + double(nz);
  require_room("a model of this size", 8 * outputs * (outputs + double(nu)), "lower nx, ny, nz or nu");
  Draws draws(seed);
  const auto weights = [&](Index rows, Index cols) {
    return to_matrix(Mat(draws.normal(rows, cols) / std::sqrt(double(cols))));
  };
  Parameters p;
  p.A = to_matrix(random_dynamics(nx, draws));
  p.Cy = weights(ny, nx);
  p.Cz = weights(nz, nx);
  const Mat noise = draws.covariance(nx + ny, nx + 2);
  p.Q = to_matrix(noise.topLeftCorner(nx, nx));
  p.S = to_matrix(noise.topRightCorner(nx, ny));
  p.R = to_matrix(noise.bottomRightCorner(ny, ny));
  p.Rz = to_matrix(Mat(0.25 * draws.covariance(nz, nz + 4)));
  p.B = weights(nx, nu);
  p.Dy = weights(ny, nu);
  p.Dz = weights(nz, nu);
  return StochasticModel(std::move(p));
}

StochasticModel::Simulation StochasticModel::simulate(Index n, std::uint64_t seed, View u) const {
  const System s = to_system(p_);
  require_at_least("n", n, 1);
  require_room("the simulated signals", double(n) * double(s.ny() + s.nz()), "lower n");
  require_input(s, u, n);
  Draws draws(seed);
  const Mat root = covariance_root(joint_noise(s));
  const Mat At = s.A.transpose();
  const Mat readout = above(s.Cy, s.Cz).transpose();
  const Mat drive = above(above(s.B, s.Dy), s.Dz).transpose();

  constexpr Index kSegment = 256;  // samples drawn at once
  Mat x = Mat::Zero(kSegment + 1, s.nx());
  if (const auto Sx = solve_lyapunov(s.A, s.Q)) x.row(0) = mul(draws.normal(1, s.nx()), covariance_root(*Sx));
  Simulation out{Matrix(n, s.ny()), Matrix(n, s.nz())};
  for (Index begin = 0; begin < n; begin += kSegment) {
    checkpoint();
    const Index count = std::min(kSegment, n - begin);
    Mat rows = mul(draws.normal(count, root.rows()), root);  // [w v eps], and then [w y z]
    add_product(rows, u.slice(begin, begin + count), drive);
    x.middleRows(1, count) = rows.leftCols(s.nx());
    for (Index k = 0; k < count; ++k) add_row_product(&x(k + 1, 0), &x(k, 0), At);
    add_product(rows.rightCols(s.ny() + s.nz()), x.topRows(count), readout);
    if (!rows.allFinite())
      fail_numerically("the simulation overflows within ", counted(begin + count, "sample"),
                       "; lower n, or make A stable");
    for (Index k = 0; k < count; ++k) {
      const double* y = &rows(k, s.nx());
      std::copy_n(y, s.ny(), out.y.data() + (begin + k) * s.ny());
      std::copy_n(y + s.ny(), s.nz(), out.z.data() + (begin + k) * s.nz());
    }
    x.row(0) = x.row(count);
  }
  return out;
}

}  // namespace psidx
