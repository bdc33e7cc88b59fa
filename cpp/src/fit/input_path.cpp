#include "fit/input_path.hpp"

#include "fit/initial_state.hpp"
#include "fit/simulation.hpp"
#include "linalg/decompose.hpp"
#include "steps/output_error.hpp"
#include "steps/stabilise.hpp"

namespace psidx {
namespace {

/// The features of the predictor's states, followed by those of x[k+1] = A x[k] + B u[k].
Features features_beside(const Training& t, const Forward& forward, const Mat& A, const Mat& B) {
  System other;
  other.A = A;
  other.B = beside(Mat(Mat::Zero(A.rows(), forward.predictor().ny)), B);
  Recursions recursions = forward_recursions(t, forward);
  recursions.forward = Track(std::make_shared<Predictor>(side_by_side(forward.predictor(), other)));
  return sum_features(t, forward, std::move(recursions));
}

/// The lagged sums with z less the states' share of it.
LaggedSums sums_of_path(const Training& t, const Forward& forward) {
  const WindowShape& shape = forward.data().shape;
  const Index nx = forward.orders.nx;
  const Index lags = input_path_lags(shape);
  Mat delay = Mat::Zero(lags, lags);
  delay.diagonal(-shape.nu).setOnes();
  const Features f = features_beside(t, forward, delay, Mat::Identity(lags, shape.nu));
  const Mat coefficients = least_squares(beside(f.states(0, nx + lags), f.u()), f.z(), f.tolerance());
  const Readout share{{}, coefficients.topRows(nx), {}};
  return t.run(LaggedSumsPass{forward.data().reading, forward_recursions(t, forward), share, true}).sums;
}

Mat coordinates_in(const Forward& forward, const LaggedSums& sums, const Indices& entries) {
  return coordinates(forward.past->projection.factor, sums, forward.data().shape, Direction::forward,
                     entries);
}

/// Stage 1 on the path's share of z, projected on the inputs alone.
ModalSystem first_guess_of_path(const Training& t, const Forward& forward) {
  const WindowShape& shape = forward.data().shape;
  const Index n3 = t.options.n3;
  const LaggedSums sums = sums_of_path(t, forward);
  Mat future = coordinates_in(forward, sums, shape.z_entries(Direction::forward));
  future.bottomRows(future.rows() - shape.inputs()).setZero();
  const Identified path = identifier_for(t, *forward.past, future, 0).identify(n3, n3);
  const Mat now = coordinates_in(forward, sums, shape.z_now_entries());
  const Mat C =
      regress_on_windows(forward.past->projection.factor, shape, path.X, now).topRows(n3).transpose();
  return modal_form(path.system.A, path.system.B, C, Mat(Mat::Zero(shape.nz, forward.orders.nx + shape.nu)),
                    inverse_roots(path.Sx.diagonal()).cwiseInverse(), slowest_pole(forward.data()));
}

/// The output is z, and the direct regressors are the predictor's states and u.
OutputErrors simulate_path(const Training& t, const Forward& forward, const ModalSystem& path) {
  const Index nx = forward.orders.nx;
  const auto [A, B] = sensitivities_of(path);
  const Features f = features_beside(t, forward, A, B);
  const Mat features = beside(f.states(nx, A.rows()), beside(f.states(0, nx), f.u()));
  const Mat to_z = beside(path.C, path.D).transpose();
  const Mat errors = to_mat(f.z()) - mul(features.rightCols(to_z.rows()), to_z);
  const Vec weights = forward.data().z_deviations().cwiseInverse();
  return {weights,
          scaled(errors, {}, weights).squaredNorm(),
          f.count(),
          gram(features),
          {mul(errors.transpose(), features)}};
}

/// With zeros below it and to its right.
Mat padded(const Mat& a, Index rows, Index cols) {
  Mat out = Mat::Zero(a.rows() + rows, a.cols() + cols);
  out.topLeftCorner(a.rows(), a.cols()) = a;
  return out;
}

System enlarged(System s, const Mat& A, const Mat& B) {
  const Index n = A.rows();
  s.A = padded(s.A, n, n);
  s.A.bottomRightCorner(n, n) = A;
  s.B = above(s.B, B);
  s.Cy = padded(s.Cy, 0, n);
  s.Q = padded(s.Q, n, n);
  s.S = padded(s.S, n, 0);
  return s;
}

Forward refit_without_input_path(const Training& t, const Forward forward) {
  if (!t.options.n_pre || forward.orders.n1 == 0) return forward;
  const auto solved = [&](Forward model) {
    Dynamics dynamics = solve_gain(identify(t, *model.past, model.orders), model.hankel(), Direction::forward,
                                   model.dynamics.assumed_noise);
    return with_dynamics(t, std::move(model), std::move(dynamics));
  };
  Forward of_y = forward;
  of_y.orders = {*t.options.n_pre, 0, {}};
  const LaggedSums path = sums_of_path(t, solved(std::move(of_y)));

  auto past = std::make_shared<Projected>(*forward.past);
  past->projection.z -= coordinates_in(forward, path, forward.data().shape.z_entries(Direction::forward));
  Forward out = forward;
  out.past = std::move(past);
  return solved(std::move(out));
}

Forward append_input_path(const Training& t, Forward forward) {
  if (t.options.n3 == 0) return forward;
  const OutputFit found = minimise_output_error(
      first_guess_of_path(t, forward),
      [&](const ModalSystem& path) { return simulate_path(t, forward, path); }, slowest_pole(forward.data()));
  const System path = in_unit_states(found);
  forward.dynamics = with_input_states(std::move(forward.dynamics), path.A, path.B, Vec::Ones(path.nx()));
  forward.orders.nx += path.nx();
  return forward;
}

}  // namespace

Dynamics with_input_states(Dynamics d, const Mat& A, const Mat& B, const Vec& sizes) {
  const Index n = A.rows();
  if (n == 0) return d;
  Identified& identified = d.identified;
  identified.system = enlarged(std::move(identified.system), A, B);
  identified.X = padded(identified.X, 0, n);
  identified.Sx = padded(identified.Sx, n, n);
  identified.Sx.diagonal().tail(n) = sizes.cwiseAbs2();

  const Predictor& p = *d.predictor;
  Gains gains = p.gains;
  for (Mat* gain : {&gains.K, &gains.Kf, &gains.Kv}) *gain = padded(*gain, n, 0);
  gains.P = padded(gains.P, n, n);
  gains.radius = std::max(gains.radius, spectral_radius(A));
  d.predictor = std::make_shared<Predictor>(enlarged(p.system, A, B), std::move(gains), p.y_variance,
                                            p.P0.size() ? padded(p.P0, n, n) : Mat());
  for (const auto& mode : eigenvalues(A)) d.modes.push_back(mode);
  return d;
}

Forward refit_for_inputs(const Training& t, Forward forward) {
  return append_input_path(t, refit_for_simulation(t, refit_without_input_path(t, std::move(forward))));
}

}  // namespace psidx
