#include "model/noise.hpp"

#include "base/errors.hpp"
#include "linalg/covariance.hpp"
#include "linalg/lyapunov.hpp"
#include "model/data.hpp"
#include "psidx/uncertainty.hpp"

namespace psidx {
namespace {

/// The last n3 states follow from u alone, so they have no error.
ErrorCovariance without_input_states(const ModelData& d) {
  const Predictor& whole = *d.forward_predictor;
  const Index n = whole.nx - d.report.n3;
  System s = whole.system;
  s.A = whole.system.A.topLeftCorner(n, n);
  s.B = whole.system.B.topRows(n);
  s.Cy = whole.system.Cy.leftCols(n);
  Gains gains = whole.gains;
  gains.K = whole.gains.K.topRows(n);
  const NoiseSums& all = d.sums->noise;
  const NoiseSums sums{all.count, all.rr, all.r_mu.leftCols(n), all.mu_mu.topLeftCorner(n, n),
                       all.Sp.topLeftCorner(n, n)};
  const ErrorCovariance found =
      identify_P({s, gains, whole.y_variance}, as_eigen(d.forward.Cz).leftCols(n), sums);
  return {scatter(found.P, range(0, n), whole.nx, range(0, n), whole.nx), found.rank};
}

ErrorCovariance solve_for(const ModelData& d) {
  const Index nx = d.forward.A.rows();
  if (d.is_given()) {
    const std::optional<Mat> P = error_covariance_of_gain(d.forward);
    if (!P) fail_numerically("the given noises make P overflow");
    return {*P, nx};
  }
  if (!d.sums) refuse_without_sums("finding the states' noise and errors");
  if (nx > kMostStatesForNoise)
    refuse("the states' noise and errors are found for at most ", kMostStatesForNoise,
           " states, since the cost grows as nx^6, and this model has ", nx, "; ",
           d.psid && d.psid->nx() <= kMostStatesForNoise
               ? text("ask the plain model inside it, model.psid, which has ", d.psid->nx())
               : "fit with a lower nx");
  if (d.report.n3 > 0 && !d.psid) return without_input_states(d);
  return identify_P(*d.forward_predictor, d.forward.Cz, d.sums->noise);
}

}  // namespace

std::shared_ptr<const ErrorCovariance> error_covariance(const ModelData& d) {
  KeptErrorCovariance& kept = *d.kept_P;
  if (const std::lock_guard lock(kept.mutex); kept.value) return kept.value;
  const auto found = std::make_shared<const ErrorCovariance>(solve_for(d));
  const std::lock_guard lock(kept.mutex);
  return kept.value = found;
}

std::optional<Mat> error_covariance_of_gain(const StateSpace& s) {
  const Mat cross = mul(s.K, In(s.S).t());
  return solve_lyapunov(Mat(to_mat(s.A) - mul(s.K, s.Cy)),
                        Mat(to_mat(s.Q) - cross - cross.transpose() + sandwich(s.K, s.R)));
}

Mat filter_gain(const Predictor& p, const Mat& P) {
  return mul(P, p.information_matrix.topRows(p.ny).transpose());
}

Noise noise(const Model& model) {
  const ModelData& d = model.data();
  const StateSpace& s = d.forward;
  const std::shared_ptr<const ErrorCovariance> found = error_covariance(d);
  const Mat& P = found->P;
  const Index nx = model.nx();
  const Mat Kf = scatter(filter_gain(*d.forward_predictor, P), range(0, nx), nx, d.channels, model.ny());
  if (d.is_given()) return {to_matrix(P), s.Q, s.R, s.S, to_matrix(Kf), found->rank};
  const Mat Q = P - sandwich(s.A, P) + sandwich(s.K, s.Se);
  const Mat R = to_mat(s.Se) - sandwich(s.Cy, P);
  const Mat S = mul(s.K, s.Se) - mul(s.A, P, In(s.Cy).t());
  return {to_matrix(P), to_matrix(Q), to_matrix(R), to_matrix(S), to_matrix(Kf), found->rank};
}

StochasticModel to_stochastic(const Model& model) {
  const StateSpace& s = model.forward();
  const Noise found = noise(model);
  // z's own noise is what the state's error leaves of the predictor's residual.
  const Mat residual = sums_of(model.data(), "to_stochastic").noise.rr;
  const Mat Rz = residual - sandwich(s.Cz, found.P);
  const Matrix of_z = Rz.size() ? to_matrix(gram(covariance_root(Rz, residual.diagonal()))) : Matrix();
  return StochasticModel({s.A, s.Cy, s.Cz, found.Q, found.R, found.S, of_z, {}, {}, s.B, s.Dy, s.Dz});
}

}  // namespace psidx
