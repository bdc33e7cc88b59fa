// A given model's stationary statistics, and the other models that share them.
#include "base/errors.hpp"
#include "linalg/covariance.hpp"
#include "linalg/decompose.hpp"
#include "linalg/triangular.hpp"
#include "stochastic/filter.hpp"

namespace psidx {
namespace {

using namespace stochastic;

/// A matrix is singular if its condition number, free of units, is above this: two digits would be left.
constexpr double kSingular = 1e14;

/// The stationary covariance of a state driven by noise of this covariance.
Mat stationary(const Mat& A, const Mat& noise) {
  const std::optional<Mat> covariance = solve_lyapunov(A, noise);
  if (!covariance)
    fail_numerically("this model has no stationary covariances: A has spectral radius ", spectral_radius(A),
                     ", which must be below 1");
  return *covariance;
}

/// [x[k+1]; y[k]; z[k]] = transition x[k] + noise
Mat transition(const System& s) { return above(above(s.A, s.Cy), s.Cz); }

/// The inverse of a covariance, which fails with this reason if it is singular next to `variances`.
Mat inverse(const Mat& a, const Vec& variances, const char* reason) {
  const Vec scale = inverse_roots(variances);
  if (!(symmetric_eigen(scaled(a, scale, scale)).values[0] > 1 / kSingular)) fail_numerically(reason);
  Mat out = solve_semidefinite(a, Mat(Mat::Identity(a.rows(), a.rows())));
  symmetrize(out);
  return out;
}

/// The model of the same signals backward in time, whose state is Sx^-1 x[k+1].
System reversed(const System& s) {
  const Index signals = s.ny() + s.nz();
  const Mat Sx = stationary(s.A, s.Q);
  const Mat forward = transition(s);
  const Mat precision = inverse(Sx, Sx.diagonal(),
                                "the backward model needs the inverse of Sx, which is singular; remove the "
                                "states that the noise does not reach");
  // From the covariance of [x[k+1]; y[k]; z[k]] to that of [Sx^-1 x[k]; y[k]; z[k]].
  Mat total = sandwich(forward, Sx) + joint_noise(s);
  System back = s;
  back.A = s.A.transpose();
  back.Cy = total.block(s.nx(), 0, s.ny(), s.nx());
  back.Cz = total.bottomLeftCorner(s.nz(), s.nx());
  total.topLeftCorner(s.nx(), s.nx()) = precision;
  total.bottomLeftCorner(signals, s.nx()) = forward.bottomRows(signals);
  total.topRightCorner(s.nx(), signals) = forward.bottomRows(signals).transpose();
  set_joint_noise(back,
                  gram(covariance_root(total - sandwich(transition(back), precision), total.diagonal())));
  return back;
}

Gains require_gain(const System& s) {
  try {
    return solve_riccati(s);
  } catch (const NumericalError& error) {
    fail_numerically("this model has no steady-state Kalman filter: ", error.what());
  }
}

/// cov(x[k|k-1]), which is Sx - P without the cancellation.
Mat predictor_covariance(const System& s) {
  const Gains gain = require_gain(s);
  return stationary(s.A, sandwich(gain.K, gain.Se));
}

/// The cov([w; v]) that keeps Gy and Sy when the state covariance changes by D:
///
///   [Q S; S' R] + [D 0; 0 0] - [A; Cy] D [A; Cy]'
struct ImpliedNoise {
  ImpliedNoise(const System& s, View state_covariance) {
    const Mat other = require_symmetric("Sx", state_covariance, s.nx());
    const Mat Sx = stationary(s.A, s.Q);
    const Mat outputs = above(s.A, s.Cy);
    noise = s.noise();
    variances = noise.diagonal() + sandwich(outputs, Sx).diagonal();
    variances.head(s.nx()) = variances.head(s.nx()).cwiseMax(other.diagonal());
    const Mat change = other - Sx;
    noise -= sandwich(outputs, change);
    noise.topLeftCorner(s.nx(), s.nx()) += change;
  }
  [[nodiscard]] bool valid() const { return semidefinite(noise, variances); }

  Mat noise;
  Vec variances;  // of x and y
};

}  // namespace

StochasticModel::Covariances StochasticModel::covariances() const {
  const System s = to_system(p_);
  const Mat Sx = stationary(s.A, s.Q);
  return {to_matrix(Sx), to_matrix(Mat(sandwich(s.Cy, Sx) + s.R)),
          to_matrix(Mat(mul(s.A, Sx, s.Cy.transpose()) + s.S)),
          to_matrix(Mat(mul(s.A, Sx, s.Cz.transpose()) + s.Sxz))};
}

StochasticModel::SteadyState StochasticModel::steady_state() const {
  const System s = to_system(p_);
  const Gains g = require_gain(s);
  const Mat CzKf = mul(s.Cz, g.Kf) + solve_semidefinite(g.Se, s.Syz).transpose();
  return {to_matrix(g.P), to_matrix(g.K), to_matrix(g.Kf), to_matrix(g.Kv), to_matrix(g.Se), to_matrix(CzKf)};
}

StochasticModel StochasticModel::transform(View T) const {
  System s = to_system(p_);
  require_matrix("T", T, s.nx(), s.nx());
  // Rows at unit length, so that the new states' units decide neither the rank nor the pivots.
  const Vec scale = inverse_roots(to_mat(T).rowwise().squaredNorm());
  const Mat unit = scaled(T, scale, {});
  Mat factor = Mat::Zero(s.nx(), s.nx());
  qr_update_copy(factor, unit);
  if (const double condition = condition_number(factor); !(condition < kSingular))
    fail_numerically("T must be invertible, but its condition number is ", condition);
  const Mat undo = solve(unit, Mat(scale.asDiagonal()));
  s.A = mul(T, s.A, undo);
  s.Cy = mul(s.Cy, undo);
  s.Cz = mul(s.Cz, undo);
  s.B = mul(T, s.B);
  Mat root = covariance_root(joint_noise(s));
  root.leftCols(s.nx()) = mul(root.leftCols(s.nx()), In(T).t());
  // Q comes from a square-root factor, so that a singular one stays semidefinite.
  s.Q = gram(root).topLeftCorner(s.nx(), s.nx());
  s.S = mul(T, s.S);
  s.Sxz = mul(T, s.Sxz);
  return to_model(s);
}

StochasticModel StochasticModel::predictor_form() const {
  System s = to_system(p_);
  const SteadyState g = steady_state();
  // w = K e and v = e; eps is the whole error of z[k|k-1], of which e explains CzKf e.
  const Mat weights = above(above(g.K, Mat(Mat::Identity(s.ny(), s.ny()))), g.CzKf);
  Mat joint = sandwich(weights, g.Se);
  joint.bottomRightCorner(s.nz(), s.nz()) = sandwich(s.Cz, g.P) + s.Rz;
  Vec variances = joint.diagonal().cwiseAbs();
  variances.tail(s.nz()) += sandwich(s.Cz, s.Q).diagonal();
  set_joint_noise(s, gram(covariance_root(joint, variances)));
  return to_model(s);
}

StochasticModel StochasticModel::backward() const {
  if (nu() > 0)
    refuse(
        "a model with inputs has no backward stochastic model, since that depends on the statistics of u; "
        "build the model without B, Dy and Dz");
  return to_model(reversed(to_system(p_)));
}

std::pair<Matrix, Matrix> StochasticModel::faurre_bounds() const {
  const System s = to_system(p_);
  const System back = reversed(s);
  return {to_matrix(predictor_covariance(s)),
          to_matrix(inverse(predictor_covariance(back), stationary(back.A, back.Q).diagonal(),
                            "the Faurre set has no greatest member, because y does not show every state; "
                            "remove the states that it does not show"))};
}

bool StochasticModel::in_faurre_set(View Sx) const { return ImpliedNoise(to_system(p_), Sx).valid(); }

StochasticModel StochasticModel::with_state_covariance(View Sx) const {
  System s = to_system(p_);
  const ImpliedNoise implied(s, Sx);
  if (!implied.valid())
    refuse("Sx is not in the Faurre set: the [Q S; S' R] that it implies has the eigenvalue ",
           symmetric_eigen(implied.noise).values[0], "; any weighted mean of faurre_bounds() is in the set");
  const Index n = s.nx() + s.ny();
  const Mat old = joint_noise(s);
  const Mat cross = old.topRightCorner(n, s.nz());
  const Mat regression = solve_semidefinite(old.topLeftCorner(n, n), cross);
  const Mat root = covariance_root(implied.noise, implied.variances);
  Mat joint = gram(beside(root, mul(root, regression)));
  if (s.nz() > 0)
    joint.bottomRightCorner(s.nz(), s.nz()) +=
        gram(covariance_root(s.Rz - mul(cross.transpose(), regression), s.Rz.diagonal()));
  set_joint_noise(s, joint);
  return to_model(s);
}

}  // namespace psidx
