#include "base/errors.hpp"
#include "linalg/lyapunov.hpp"
#include "model/data.hpp"

namespace psidx {
namespace {

TrainingSums implied_sums(const ModelData& d) {
  const Predictor& p = *d.forward_predictor;
  const Mat P = error_covariance(d)->P;
  TrainingSums sums;
  sums.noise.rr = sandwich(d.forward.Cz, P);
  // An unstable A has no stationary state, so P stands in, as it does for Sy.
  sums.noise.Sp = solve_lyapunov(p.system.A, sandwich(p.gains.K, p.gains.Se)).value_or(P);
  sums.Se = p.gains.Se;
  sums.y = {Vec::Zero(p.ny), pick(d.forward.Sy, d.channels, d.channels)};
  sums.M = d.M;
  sums.whiteness = Vec::Ones(p.ny);
  sums.squared_correlation = Vec::Zero(p.ny);
  return sums;
}

}  // namespace

void require_sums(const ModelData& d) {
  const TrainingSums& s = *d.sums;
  const Index nx = d.forward.A.rows();
  const Index ny = size_of(d.channels);
  const Index nz = d.z_mean.cols();
  if (!(s.noise.count > 0 && s.noise.count < HUGE_VAL))
    refuse("the model's sums are of ", s.noise.count, " samples");
  require_matrix("the sums of z's residual", view(s.noise.rr), nz, nz);
  require_matrix("the sums of z's residual with the adjoint", view(s.noise.r_mu), nz, nx);
  require_matrix("the adjoint's sums", view(s.noise.mu_mu), nx, nx);
  require_matrix("the states' sums", view(s.noise.Sp), nx, nx);
  require_matrix("the innovations' sums", view(s.Se), ny, ny);
  require_matrix("y's training mean", view(s.y.mean), ny);
  require_matrix("y's training covariance", view(s.y.covariance), ny, ny);
  require_matrix("z's training variance", view(s.z_variance), nz);
  require_matrix("the error bars' M", view(s.M), nz, nx);
  if (s.whiteness.size() != ny || s.squared_correlation.size() != ny)
    refuse("the model's training whiteness is not of its ", counted(ny, "channel"), " in use");
}

void refuse_without_sums(const char* wanted) {
  refuse(wanted,
         " needs sums of the training data, which this model lacks because an earlier release of psidx saved "
         "it; refit the model");
}

TrainingSums sums_of(const ModelData& d, const char* wanted) {
  if (d.sums) return *d.sums;
  if (!d.is_given()) refuse_without_sums(wanted);
  return implied_sums(d);
}

}  // namespace psidx
