#include "fit/decoders.hpp"

#include "fit/initial_state.hpp"
#include "fit/input_path.hpp"
#include "linalg/triangular.hpp"

namespace psidx {
namespace {

Vec z_weights(const Training& t, const Forward& forward) {
  return channel_weights(t.options, forward.data().z_deviations());
}

/// With n1 = 0 the backward model never looks at its target.
bool needs_residual(const Training& t, const Forward& forward) {
  return t.has_backward() && t.options.backward == Backward::residual && forward.orders.n1 > 0;
}

/// The backward model's target is what the filter leaves, z[k] - z[k|k], or z itself if that was asked for.
/// These are its coordinates (steps/projection.hpp) in the reversed windows.
Mat backward_target(const Training& t, const Forward& forward, const FilterFit& filter, const Mat& factor) {
  const WindowShape& shape = forward.data().shape;
  const auto coordinates_in = [&](const LaggedSums& sums) {
    return coordinates(factor, sums, shape, Direction::backward, shape.z_entries(Direction::backward));
  };
  if (!needs_residual(t, forward)) return coordinates_in(forward.hankel().sums);
  const Readout estimate = as_readout(filter.readout, forward.predictor().system);
  if (filter.state_lags.last.size() == 0)
    return coordinates_in(
        scan_and_run(t.run, LaggedSumsPass{forward.data().reading, filter.recursions, estimate}).sums);
  Mat products =
      residual_products(forward.hankel().sums, filter.state_lags, forward.predictor(), estimate,
                        shape.regressor_entries(Direction::backward), shape.z_entries(Direction::backward));
  solve_upper_transposed(factor.leftCols(factor.rows()), products);
  return products;
}

}  // namespace

Mat cz_from_windows(const Forward& forward) {
  const WindowShape& shape = forward.data().shape;
  const Mat& factor = forward.past->projection.factor;
  const Mat z = coordinates(factor, forward.hankel().sums, shape, Direction::forward, shape.z_now_entries());
  return regress_on_windows(factor, shape, forward.dynamics.identified.X, z);
}

RegressionPass filter_pass(const Training& t, const Forward& forward, Recursions recursions) {
  RegressionPass pass = features_pass(forward, std::move(recursions));
  // The residual's sums follow from the states' lags, but for two cases that take a pass of their own. Holes
  // are filled differently in the lagged sums, and where a Gram matrix keeps too few digits, so would those.
  pass.with_lags =
      needs_residual(t, forward) && !pass.reading.use_holes && pass.form != RegressionPass::Form::factor;
  return pass;
}

FilterFit read_out_filter(const Training& t, const Forward& forward) {
  const RegressionPass pass = filter_pass(t, forward, forward_recursions(t, forward));
  return regress_filter(t, forward, pass, t.run(pass));
}

FilterFit regress_filter(const Training& t, const Forward& forward, const RegressionPass& pass,
                         RegressionSums sums) {
  StateLags state_lags = std::move(sums.state_lags);
  FilterFit fit{{}, pass.recursions, features_from(forward, pass, std::move(sums)), std::move(state_lags), {},
                {}};
  const ReadoutProblem problem{fit.features, forward.predictor(), 0, fit.features.z()};
  const Mat Cz_and_Dz =
      t.options.detail.cz_from_windows ? cz_from_windows(forward) : regress_predictor(problem);
  fit.readout = regress_filter(problem, Cz_and_Dz, z_weights(t, forward));
  fit.gamma_kf = fit.readout.CzKf;
  if (const Index leads = t.options.filter_horizon - 1; leads > 0) {
    fit.with_leads = sum_features(t, forward, pass.recursions, leads);
    fit.gamma_kf =
        regress_leads(*fit.with_leads, forward.predictor(), fit.readout, leads, z_weights(t, forward));
    fit.readout.CzKf = fit.gamma_kf.topRows(fit.readout.Cz.rows());
  }
  return fit;
}

BackwardFit fit_backward(const Training& t, const Forward& forward, const FilterFit& filter,
                         const Projected& reversed_past) {
  const Mat target = backward_target(t, forward, filter, reversed_past.projection.factor);
  Identified identified =
      identifier_for(t, reversed_past, target, 0).identify(t.options.nx, forward.orders.n1);
  Dynamics dynamics = solve_gain(std::move(identified), forward.hankel(), Direction::backward,
                                 forward.dynamics.assumed_noise);
  // The path from u to z has no counterpart in reversed time, so its states stay at zero.
  const Index n3 = t.options.n3;
  dynamics = with_input_states(std::move(dynamics), Mat::Zero(n3, n3), Mat::Zero(n3, forward.data().shape.nu),
                               Vec::Zero(n3));
  if (forward.predictor().P0.size())
    dynamics = with_estimated_initial_state(t, forward, std::move(dynamics), Direction::backward);
  return {reversed_past.route, std::move(dynamics)};
}

RegressionPass smoothers_pass(const Forward& forward, const FilterFit& filter,
                              const std::optional<BackwardFit>& backward) {
  Recursions recursions = filter.recursions;
  recursions.adjoints = true;
  if (backward) recursions.backward = Track(backward->dynamics.predictor);
  RegressionPass pass = features_pass(forward, std::move(recursions));
  if (pass.form != RegressionPass::Form::factor) pass.known = forward.predictor().nx;
  return pass;
}

SmootherFit read_out_smoothers(const Training& t, const Forward& forward, const FilterFit& filter,
                               const std::optional<BackwardFit>& backward) {
  const RegressionPass pass = smoothers_pass(forward, filter, backward);
  return regress_smoothers(t, forward, filter, pass, scan_and_run(t.run, pass));
}

SmootherFit regress_smoothers(const Training& t, const Forward& forward, const FilterFit& filter,
                              const RegressionPass& pass, RegressionSums sums) {
  const Index nx = forward.orders.nx;
  const Track& backward = pass.recursions.backward;
  // The features' states are [x, lambda, backward x, backward lambda], nx columns each.
  const Index backward_x = 2 * nx;
  if (const Features& f = filter.features; pass.known > 0) {
    const Mat products = mul(f.states(0, nx).t(), beside(f.states(0, nx), beside(f.samples(), f.z())));
    sums.gram.topLeftCorner(nx, nx) = products.leftCols(nx);
    sums.gram.block(0, pass.recursions.state_width(), nx, products.cols() - nx) =
        products.rightCols(products.cols() - nx);
  }
  SmootherFit fit;
  fit.features = std::make_shared<Features>(features_from(forward, pass, std::move(sums)));
  const Features& f = *fit.features;
  const Mat residual = ReadoutProblem{f, forward.predictor(), 0, f.z()}.filter_residual(filter.readout);

  fit.fused = regress_smoother(f, nx, residual, bool(backward));
  fit.r2_fused = f.r2(fit.fused.residual);
  if (!backward) return fit;

  // Trained on the residual, the backward filter adds to the forward one. Trained on z, the two are averaged.
  const bool on_residual = t.options.backward == Backward::residual;
  const ReadoutProblem problem{f, *backward.predictor, backward_x, on_residual ? In(residual) : f.z()};
  fit.backward_filter = regress_filter(problem, regress_predictor(problem), z_weights(t, forward));
  fit.backward_Sx = f.covariance(f.states(backward_x, nx));
  const Mat left = problem.filter_residual(fit.backward_filter);
  fit.r2_forward_backward = f.r2(on_residual ? left : Mat((left + residual) / 2));
  return fit;
}

}  // namespace psidx
