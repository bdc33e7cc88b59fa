// A Model from known parameters.
#include <algorithm>

#include "linalg/covariance.hpp"
#include "linalg/decompose.hpp"
#include "linalg/triangular.hpp"
#include "model/model.hpp"

namespace psidx {
namespace {

Matrix or_zero(const char* name, View given, Index rows, Index cols) {
  if (given.empty()) return {rows, cols};
  require_matrix(name, given, rows, cols);
  return Matrix(given);
}

/// All channels, unless those without gain also add nothing to the rest, as when a fit set them aside.
Indices channels_in_use(const StateSpace& s) {
  const Mat gains = s.CzKf.empty() ? to_mat(s.K) : above(s.K, s.CzKf);
  Indices used;
  for (Index c = 0; c < gains.cols(); ++c)
    if ((gains.col(c).array() != 0).any()) used.push_back(c);
  const bool spans = size_of(pivoted_cholesky(s.Se, 1e-12).pivots) <= size_of(used);
  return spans && !used.empty() ? used : range(0, gains.cols());
}

/// With every matrix of the system at its full size.
StateSpace checked_system(StateSpace s) {
  const Index nx = s.A.rows();
  const Index ny = s.Cy.rows();
  const Index nz = s.Cz.rows();
  const Index nu = std::max({s.B.cols(), s.Dy.cols(), s.Dz.cols()});
  if (nx < 1 || ny < 1) refuse("A and Cy must not be empty");
  require_matrix("A", s.A, nx, nx);
  require_matrix("Cy", s.Cy, ny, nx);
  const Mat Q = require_symmetric("Q", s.Q, nx);
  const Mat R = require_symmetric("R", s.R, ny);
  s.S = or_zero("S", s.S, nx, ny);
  s.Cz = or_zero("Cz", s.Cz, nz, nx);
  s.B = or_zero("B", s.B, nx, nu);
  s.Dy = or_zero("Dy", s.Dy, ny, nu);
  s.Dz = or_zero("Dz", s.Dz, nz, nu);
  require_semidefinite("[Q S; S' R]", above(beside(Q, s.S), beside(In(s.S).t(), R)));
  if (!s.CzKf.empty()) require_matrix("CzKf", s.CzKf, nz, ny);
  if (s.K.empty() != s.Se.empty())
    refuse("K and Se must be given together, or both be left to be solved for");
  return s;
}

}  // namespace

Model Model::from_parameters(const StateSpace& parameters, View y_mean, View z_mean, View u_mean) {
  ModelData d;
  d.kind = Kind::given;
  StateSpace& s = d.forward = checked_system(parameters);
  const Index nx = s.A.rows();
  const Index ny = s.Cy.rows();
  const Index nz = s.Cz.rows();
  d.y_mean = or_zero("y_mean", y_mean, 1, ny);
  d.z_mean = or_zero("z_mean", z_mean, 1, nz);
  d.u_mean = or_zero("u_mean", u_mean, 1, s.B.cols());
  const System system = system_of(s, range(0, ny));
  if (s.K.empty()) {
    const Gains gains = solve_riccati(system);
    s.K = to_matrix(gains.K);
    s.Se = to_matrix(gains.Se);
    d.report.riccati_residual = gains.residual;
  }
  require_matrix("K", s.K, nx, ny);
  require_semidefinite("Se", require_symmetric("Se", s.Se, ny));

  // Kf = P Cy' Se^-1, and the smoother's M = Cz P F'.
  d.channels = channels_in_use(s);
  const Mat F = to_mat(s.A) - mul(s.K, s.Cy);
  const std::optional<Mat> P = error_covariance_of_gain(system, to_mat(s.K));
  if (!P)
    fail_numerically("the predictor A - K Cy is not stable: its spectral radius is ", spectral_radius(F));
  const Mat gain =
      solve_semidefinite(pick(s.Se, d.channels, d.channels), mul(pick_rows(s.Cy, d.channels), *P));
  d.Kf = to_matrix(scatter(gain.transpose(), range(0, nx), nx, d.channels, ny));
  if (s.CzKf.empty()) s.CzKf = to_matrix(mul(s.Cz, d.Kf));
  d.M = mul(s.Cz, *P, F.transpose());
  d.W.resize(nz, 0);
  set_covariances(s, *P);

  d.report.nx = nx;
  d.report.radius_A = spectral_radius(s.A);
  d.report.radius_F = spectral_radius(F);
  return validated(std::move(d));
}

}  // namespace psidx
