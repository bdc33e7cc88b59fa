#include "fit/dynamics.hpp"

#include "base/errors.hpp"

namespace psidx {

namespace {

/// Sets the gain and the recursion, or returns why there is none.
std::string solve_predictor(Dynamics& d, const Vec& variance) {
  const Identified& m = d.system;
  try {
    d.gain = solve_riccati({m.A, {}, m.Cy, {}, {}, {}, m.Q, m.R, m.S, {}, {}, {}});
    d.recursion =
        std::make_shared<Recursion>(Predictor{m.A, m.B, m.Cy, m.Dy, d.gain.K, d.gain.Se, variance, {}});
    return "";
  } catch (const std::invalid_argument& error) {
    return error.what();  // its eigenvalues are stable, but rounding makes its powers grow
  }
}

}  // namespace

void Dynamics::open_start(Mat P0) {
  auto opened = std::make_shared<Recursion>(*recursion);
  opened->P0 = std::move(P0);
  recursion = std::move(opened);
}

Dynamics with_gain(Identified system, const Screened& screened, const char* name, double assumed_noise) {
  Dynamics d;
  Identified& m = d.system = std::move(system);
  const Vec variance = screened.spread.head(m.Cy.rows()).cwiseAbs2();
  const auto add_noise = [&](double share) {
    m.Q.diagonal() += share * m.Sx.diagonal(), m.R.diagonal() += share * variance;
  };
  add_noise(assumed_noise);
  double added = 0;
  for (std::string failure; !(failure = solve_predictor(d, variance)).empty();) {
    added = added > 0 ? 1e3 * added : 1e-12;
    if (added > 0.1)
      refuse("the ", name, " has no stable predictor (", failure, "); try a ridge or another nx");
    add_noise(added);
  }
  if (added > 0)
    d.warnings.push_back(text("the ", name, "'s noises admit no stable predictor, so ", added,
                              " of the variance of each state and channel was added to Q and R"));
  if (m.empty_states > 0)
    d.warnings.push_back(text("the data's rank leaves ", m.empty_states, " of the ", name, "'s ", m.A.rows(),
                              " states empty; lower nx or n1"));
  return d;
}

StateSpace expand(const Dynamics& d, const FilterReadout& readout, const Screened& screened) {
  const Identified& m = d.system;
  const Pass& pass = screened.pass;
  const Mat& follows = screened.y_from_used;
  const Index nx = m.A.rows(), ny = follows.rows(), nu = screened.u_mean.size(), nz = screened.z_mean.size();
  const Indices states = range(0, nx);
  StateSpace s;
  s.A = to_matrix(m.A), s.Q = to_matrix(m.Q);
  s.B = to_matrix(scatter(m.B, states, nx, pass.u_channels, nu));
  s.Cy = to_matrix(mul(follows, m.Cy));
  s.Dy = to_matrix(scatter(mul(follows, m.Dy), range(0, ny), ny, pass.u_channels, nu));
  s.Cz = to_matrix(scatter(readout.Cz, pass.z_channels, nz, states, nx));
  s.Dz = to_matrix(scatter(readout.Dz, pass.z_channels, nz, pass.u_channels, nu));
  s.K = to_matrix(scatter(d.gain.K, states, nx, pass.y_channels, ny));
  s.CzKf = to_matrix(scatter(readout.CzKf, pass.z_channels, nz, pass.y_channels, ny));
  const bool all = follows.cols() == ny;
  s.S = to_matrix(all ? m.S : mul(m.S, follows.transpose()));
  s.R = to_matrix(all ? m.R : sandwich(follows, m.R));
  s.Se = to_matrix(all ? d.gain.Se : sandwich(follows, d.gain.Se));
  set_covariances(s, m.Sx);
  return s;
}

}  // namespace psidx
