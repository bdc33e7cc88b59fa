// Random models, and random signals from a model.
#include <cmath>

#include "base/allocation.hpp"
#include "base/interrupt.hpp"
#include "linalg/lyapunov.hpp"
#include "linalg/random.hpp"
#include "stochastic/square_root_filter.hpp"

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

void require_at_least(const char* name, Index value, Index least) {
  if (value < least) refuse(name, " is ", value, ", but must be at least ", least);
}

}  // namespace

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
    if (s.nu() > 0) add_product(rows, u.slice(begin, begin + count), drive);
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
