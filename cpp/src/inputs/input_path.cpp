// A path from u to z that y does not see: the additional steps of IPSID (Vahidi, Sani and Shanechi, 2024).
//
// Stage 1 would take that path's modes for the system's. So z is regressed on a predictor's states and on a
// long past of u together, which splits it into the states' share and the path's.
//
//   n_pre   stage 1 runs on the share of a model of y alone, with this many states
//   n3      this many states model the path. Only u drives them, and they do not show in y.
#include "inputs/inputs.hpp"

namespace psidx {
namespace {

/// The features of the predictor's states, followed by those of x[k+1] = A x[k] + B u[k].
Features features_beside(const Fit& fit, const Mat& A, const Mat& B) {
  System other;
  other.A = A;
  other.B = beside(zeros(A.rows(), fit.predictor().ny), B);
  Recursions recursions = forward_recursions(fit);
  recursions.forward = Trajectory(shared(augmented(fit.predictor(), other)));
  return sum_features(fit, std::move(recursions));
}

/// The lagged sums with z less the states' share of it.
LaggedSums sums_of_path(const Fit& fit) {
  const WindowShape& shape = fit.data().shape;
  const Index nx = fit.nx;
  const Index lags = input_path_lags(shape);
  Mat delay = Mat::Zero(lags, lags);
  delay.diagonal(-shape.nu).setOnes();
  const Features f = features_beside(fit, delay, Mat::Identity(lags, shape.nu));
  const Mat coefficients = least_squares(beside(f.states(0, nx + lags), f.u()), f.z(), f.tolerance());
  LaggedSumsRequest request(fit.data().reading, forward_recursions(fit));
  request.estimate.on_states = coefficients.topRows(nx);
  request.forward = true;
  return fit.run(std::move(request));
}

Mat coordinates_in(const Fit& fit, const LaggedSums& sums, const Indices& entries) {
  return coordinates(fit.projection->factor, sums, fit.data().shape, Direction::forward, entries);
}

/// Stage 1 on the path's share of z, projected on the inputs alone.
ModalSystem first_guess_of_path(const Fit& fit) {
  const WindowShape& shape = fit.data().shape;
  const Index n3 = fit.options.n3;
  const LaggedSums sums = sums_of_path(fit);
  Mat future = coordinates_in(fit, sums, shape.z_entries(Direction::forward));
  for (Index lead = -shape.horizon; shape.past(lead) < future.rows(); ++lead)
    future.middleRows(shape.y_column(lead), shape.ny).setZero();
  const Identified path = Identifier(*fit.projection, future, fit.data(), fit.options).identify(n3, n3);
  const Mat now = coordinates_in(fit, sums, shape.z_now_entries());
  const Mat C = regress_on_windows(fit.projection->factor, shape, path.X, now).topRows(n3).transpose();
  return modal_form(path.system.A, path.system.B, C, zeros(shape.nz, fit.nx + shape.nu),
                    inverse_roots(path.Sx.diagonal()).cwiseInverse(), slowest_pole(fit.data()));
}

/// The output is z, and the direct regressors are the predictor's states and u.
OutputErrors simulate_path(const Fit& fit, const ModalSystem& path) {
  const Index nx = fit.nx;
  const auto [A, B] = sensitivities_of(path);
  const Features f = features_beside(fit, A, B);
  const Mat features = beside(f.states(nx, A.rows()), beside(f.states(0, nx), f.u()));
  const Mat to_z = beside(path.C, path.D).transpose();
  const Mat errors = to_mat(f.z()) - mul(features.rightCols(to_z.rows()), to_z);
  const Vec weights = fit.data().z_deviations().cwiseInverse();
  return {weights,
          scaled(errors, {}, weights).squaredNorm(),
          f.count(),
          gram(features),
          {mul(errors.transpose(), features)}};
}

void refit_without_input_path(Fit& fit) {
  Fit of_y = fit;
  of_y.nx = *fit.options.n_pre;
  of_y.n1 = 0;
  replace_dynamics(of_y, identify_forward(of_y, fit.forward.assumed_noise));
  Projection rest = *fit.projection;
  rest.z -= coordinates_in(fit, sums_of_path(of_y), fit.data().shape.z_entries(Direction::forward));
  fit.projection = shared(std::move(rest));
  replace_dynamics(fit, identify_forward(fit, fit.forward.assumed_noise));
}

/// Sums with holes in them cannot be moved. Those of a stationary recording need not be, and stay shared.
void move_to_rest(Fit& fit) {
  constexpr double kNoticeable = 0.01, kFarFromRest = 0.1;  // in standard deviations
  const Hankel& data = fit.data();
  if (!data.shape.about_means || data.reading.use_holes) return;
  const Vec levels = levels_at_rest(fit.forward, fit.projection->factor, data);
  const double moved = levels.cwiseQuotient(data.deviations).cwiseAbs().maxCoeff();
  // An integrator sums u's offset, however small.
  const auto integrates = [&](std::complex<double> mode) {
    return std::abs(1.0 - mode) * double(data.sums.count) < 10;
  };
  const bool summed = std::any_of(fit.forward.modes.begin(), fit.forward.modes.end(), integrates);
  if (!levels.allFinite() || (moved <= kNoticeable && !summed)) return;
  fit.hankel = recentred(data, levels);
  fit.route.windows = nullptr;
  // Such a record starts far from x = 0, and the read-outs of z must not learn that transient.
  const bool starts_far =
      moved > kFarFromRest && fit.has_z() && fit.options.initial_state == InitialState::automatic;
  if (starts_far || fit.predictor().P0.size()) estimate_initial_state(fit, Direction::forward);
}

void append_input_path(Fit& fit) {
  const auto simulate = [&](const ModalSystem& path) { return simulate_path(fit, path); };
  const System path =
      in_unit_states(minimise_output_error(first_guess_of_path(fit), simulate, slowest_pole(fit.data())));
  fit.forward = with_input_states(std::move(fit.forward), path.A, path.B, Vec::Ones(path.nx()));
  fit.nx += path.nx();
}

}  // namespace

void refit_for_inputs(Fit& fit) {
  if (fit.options.n_pre && fit.n1 > 0) refit_without_input_path(fit);
  move_to_rest(fit);
  // In a closed loop u holds y's noise, which would bias a fit to the simulation's error.
  if (fit.options.focus == Focus::simulation && fit.data().loop == Loop::open) refit_for_simulation(fit);
  if (fit.options.n3 > 0) append_input_path(fit);
}

}  // namespace psidx
