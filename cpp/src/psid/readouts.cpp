#include "psid/readouts.hpp"

#include "linalg/triangular.hpp"
#include "psid/stages.hpp"

namespace psidx {
namespace {

Mat weighted_reduced_rank(const Features& f, In source, In target, Index rank, const Vec& weights) {
  const Mat weighted = reduced_rank(source, scaled(target, {}, weights), rank, f.tolerance());
  return scaled(weighted, {}, weights.cwiseInverse()).transpose();
}

Vec z_weights(const Fit& fit) { return channel_weights(fit.options, fit.data().z_deviations()); }

/// The regression on e[k] of z[k+l] - Cz A^l x[k|k-1], stacked for l = 0 .. leads, at rank nx or less. If
/// S = 0 it estimates Gamma Kf, with Gamma = [Cz; Cz A; ..].
Mat regress_leads(const Features& f, const Predictor& predictor, const FilterReadout& readout, Index leads,
                  const Vec& weights) {
  Mat x = to_mat(f.states(0, predictor.nx));
  Mat target(x.rows(), 0);
  for (Index l = 0; l <= leads; ++l) {
    const Mat residual =
        to_mat(f.z(l)) - mul(x, readout.Cz.transpose()) - mul(f.u(l), readout.Dz.transpose());
    target = beside(target, residual);
    x = mul(x, predictor.system.A.transpose()) + mul(f.u(l), predictor.system.B.transpose());
  }
  const Mat e = f.innovations(predictor, 0);
  return weighted_reduced_rank(f, e, target, predictor.nx, weights.replicate(leads + 1, 1));
}

/// With n1 = 0 the backward model never looks at its target.
bool needs_residual(const Fit& fit) {
  return fit.has_backward() && fit.options.backward == Backward::residual && fit.n1 > 0;
}

/// C(b) of passes/gram.hpp. Shifting each run of windows by one sample, as in passes/lagged_sums.hpp, gives
///
///   C(b) = F C(b + 1) + [K, B - K Dy] G(0, b + 1) - edges(b)
Mat all_lags(const LaggedSums& sums, const GramSums& found, const SteadyLoop& loop) {
  const Index d = sums.channels;
  const Index ns = loop.input_matrix.rows();
  Mat lags = beside(
      Mat(mul(loop.input_matrix.transpose(), sums.lags.topRightCorner(ns, found.edges.cols())) - found.edges),
      found.last_lag);
  for (Index b = sums.window - 2; b >= 0; --b)
    add_product(lags.middleCols(b * d, d), loop.F, lags.middleCols((b + 1) * d, d));
  return lags;
}

/// H(rows)' H(entries) / windows, where the entries are of z, and z is replaced by z less the estimate.
/// Within a window that starts at t, that is linear in the window's samples and in x[t], so it takes no
/// further pass.
Mat residual_products(const LaggedSums& sums, const Mat& state_lags, const SteadyLoop& loop,
                      const Readout& estimate, const Indices& rows, const Indices& entries) {
  const Index d = sums.channels;
  const Index ns = loop.input_matrix.rows();
  const Index samples = *std::max_element(entries.begin(), entries.end()) / d + 1;
  // What the estimate takes from the state, and from the sample, l steps before.
  std::vector<Mat> from_state{estimate.on_states};
  std::vector<Mat> from_sample{estimate.on_samples};
  for (Index l = 1; l < samples; ++l) {
    from_sample.push_back(mul(loop.input_matrix, from_state.back()));
    from_state.push_back(mul(loop.Ft, from_state.back()));
  }

  // A residual is window * on_window - x[t] * on_start.
  Mat on_window = Mat::Zero(samples * d, size_of(entries));
  Mat on_start(loop.F.rows(), size_of(entries));
  for (Index k = 0; k < size_of(entries); ++k) {
    const Index sample = entries[k] / d;
    const Index channel = entries[k] % d - ns;
    on_window(entries[k], k) = 1;
    for (Index l = 0; l <= sample; ++l)
      on_window.col(k).segment((sample - l) * d, ns) = -from_sample[l].col(channel);
    on_start.col(k) = from_state[sample].col(channel);
  }
  Mat products = hankel_map(sums, rows, range(0, samples * d)).times(on_window);
  add_product(products, pick_cols(state_lags, rows).transpose(), on_start, -1 / double(sums.count));
  return products;
}

/// The backward model's target is what the filter leaves, z[k] - z[k|k], or z itself if that was asked for.
/// These are its coordinates (psid/projection.hpp) in the reversed windows.
Mat backward_target(const Fit& fit, const Mat& factor) {
  const WindowShape& shape = fit.data().shape;
  const auto coordinates_in = [&](const LaggedSums& sums) {
    return coordinates(factor, sums, shape, Direction::backward, shape.z_entries(Direction::backward));
  };
  if (!needs_residual(fit)) return coordinates_in(fit.hankel->sums);
  const Readout estimate = as_readout(fit.filter, fit.predictor().system);
  if (fit.state_lags.size() == 0) {
    LaggedSumsRequest request(fit.data().reading, fit.recursions);
    request.estimate = estimate;
    return coordinates_in(fit.run(std::move(request)));
  }
  Mat products =
      residual_products(fit.hankel->sums, fit.state_lags, fit.predictor(), estimate,
                        shape.regressor_entries(Direction::backward), shape.z_entries(Direction::backward));
  solve_upper_transposed(factor.leftCols(factor.rows()), products);
  return products;
}

/// With zeros below it and to its right.
Mat padded(const Mat& a, Index rows, Index cols) { return block_diagonal(a, zeros(rows, cols)); }

System enlarged(System s, const Mat& A, const Mat& B) {
  const Index n = A.rows();
  s.A = block_diagonal(s.A, A);
  s.B = above(s.B, B);
  s.Cy = padded(s.Cy, 0, n);
  s.Q = padded(s.Q, n, n);
  s.S = padded(s.S, n, 0);
  return s;
}

}  // namespace

Mat reduced_rank(In source, In target, Index rank, double tolerance) {
  const Mat full = least_squares(source, target, tolerance);
  if (rank >= std::min({source.rows, source.cols, target.cols})) return full;
  const Mat fitted = mul(source, full);
  const Mat directions = leading_svd(fitted.transpose(), rank).u;
  return mul(full, directions, directions.transpose());
}

Mat ReadoutProblem::predictor_residual(const FilterReadout& readout) const {
  return to_mat(target) - mul(features.states(first, predictor.nx), readout.Cz.transpose()) -
         mul(features.u(), readout.Dz.transpose());
}

Mat ReadoutProblem::filter_residual(const FilterReadout& readout) const {
  return predictor_residual(readout) - mul(features.innovations(predictor, first), readout.CzKf.transpose());
}

Mat ReadoutProblem::regress_predictor(bool u_reacts) const {
  const Mat known = beside(features.states(first, predictor.nx), features.u());
  return least_squares(u_reacts ? beside(known, features.innovations(predictor, first)) : known, target,
                       features.tolerance())
      .topRows(known.cols());
}

FilterReadout ReadoutProblem::regress_filter(const Mat& predictor_coefficients, const Vec& weights) const {
  FilterReadout out;
  out.Cz = predictor_coefficients.topRows(predictor.nx).transpose();
  out.Dz = predictor_coefficients.bottomRows(predictor.system.nu()).transpose();
  out.CzKf = weighted_reduced_rank(features, features.innovations(predictor, first), predictor_residual(out),
                                   predictor.nx, weights);
  return out;
}

Mat cz_from_windows(const Fit& fit) {
  const WindowShape& shape = fit.data().shape;
  const Mat& factor = fit.projection->factor;
  const Mat z = coordinates(factor, fit.hankel->sums, shape, Direction::forward, shape.z_now_entries());
  return regress_on_windows(factor, shape, fit.forward.X, z);
}

GramRequest filter_request(const Fit& fit) {
  GramRequest request = features_request(fit, forward_recursions(fit));
  // The residual's sums follow from the states' lags, but for two cases that take a pass of their own. Holes
  // are imputed differently in the lagged sums, and where a Gram matrix keeps too few digits, so would those.
  request.with_lags =
      needs_residual(fit) && !request.reading.use_holes && request.form != GramRequest::Form::factor;
  return request;
}

void regress_filter(Fit& fit, const GramRequest& request, GramSums sums) {
  fit.recursions = request.recursions;
  if (request.with_lags) fit.state_lags = all_lags(fit.data().sums, sums, fit.predictor());
  fit.features = features_from(fit, request, std::move(sums));
  const ReadoutProblem problem{fit.features, fit.predictor(), 0, fit.features.z()};
  fit.filter = problem.regress_filter(fit.windows_readout.size()
                                          ? fit.windows_readout
                                          : problem.regress_predictor(fit.data().loop == Loop::closed),
                                      z_weights(fit));
  fit.gamma_kf = fit.filter.CzKf;
  if (const Index leads = fit.options.filter_horizon - 1; leads > 0) {
    fit.with_leads = sum_features(fit, fit.recursions, leads);
    fit.gamma_kf = regress_leads(fit.with_leads, fit.predictor(), fit.filter, leads, z_weights(fit));
    fit.filter.CzKf = fit.gamma_kf.topRows(fit.filter.Cz.rows());
  }
}

Dynamics with_input_states(Dynamics d, const Mat& A, const Mat& B, const Vec& sizes) {
  const Index n = A.rows();
  if (n == 0) return d;
  d.system = enlarged(std::move(d.system), A, B);
  d.X = padded(d.X, 0, n);
  d.Sx = padded(d.Sx, n, n);
  d.Sx.diagonal().tail(n) = sizes.cwiseAbs2();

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

void identify_backward(Fit& fit, const Projection& reversed) {
  const Mat target = backward_target(fit, reversed.factor);
  Identified identified =
      Identifier(reversed, target, fit.data(), fit.options).identify(fit.options.nx, fit.n1);
  const Vec damping = backward_damping(fit);
  identified.system.R.diagonal() += damping;
  fit.damped_units = (damping.array() > 0).count();
  fit.backward =
      solve_gain(std::move(identified), fit.data(), Direction::backward, fit.forward.assumed_noise);
  // The path from u to z has no counterpart in reversed time, so its states stay at zero.
  const Index n3 = fit.options.n3;
  fit.backward = with_input_states(std::move(fit.backward), zeros(n3, n3), zeros(n3, fit.data().shape.nu),
                                   Vec::Zero(n3));
  if (fit.predictor().P0.size()) estimate_initial_state(fit, Direction::backward);
}

bool has_long_trials(const Fit& fit) { return samples_in(fit.trials) >= 100 * size_of(fit.trials); }

Mat regress_backward_start(const Features& f, const Predictor& p, Index first, Index count) {
  const Mat next = beside(Mat(mul(f.states(0, p.nx), p.Ft) + mul(f.samples(), p.input_matrix)), f.samples());
  Mat sums = gram(next);
  constexpr double kStartRidge = 1e-4;
  sums.diagonal() *= 1 + kStartRidge;
  return solve_semidefinite(sums, mul(next.transpose(), f.states(first, count))).transpose();
}

GramRequest smoothers_request(const Fit& fit) {
  GramRequest request = features_request(fit, fit.recursions);
  request.recursions.adjoints = true;
  request.recursions.backward = Trajectory(fit.backward.predictor);
  if (request.form != GramRequest::Form::factor) request.known = fit.nx;
  return request;
}

void regress_smoothers(Fit& fit, const GramRequest& request, GramSums sums) {
  const Index nx = fit.nx;
  if (const Features& f = fit.features; request.known > 0) {
    const Mat products = mul(f.states(0, nx).t(), beside(f.states(0, nx), beside(f.samples(), f.z())));
    sums.gram.topLeftCorner(nx, nx) = products.leftCols(nx);
    sums.gram.block(0, request.recursions.state_width(), nx, products.cols() - nx) =
        products.rightCols(products.cols() - nx);
  }
  const Features& f = fit.smoother_features = features_from(fit, request, std::move(sums));
  const Mat residual = ReadoutProblem{f, fit.predictor(), 0, f.z()}.filter_residual(fit.filter);
  fit.r2_smooth = f.r2(regress_fused(fit, residual));
  if (!fit.backward.predictor) return;
  if (has_long_trials(fit)) fit.backward_start = regress_backward_start(f, fit.predictor(), 2 * nx, nx);
  // Trained on the residual, the backward filter adds to the forward one. Trained on z, the two are averaged.
  const bool on_residual = fit.options.backward == Backward::residual;
  const ReadoutProblem problem{f, *fit.backward.predictor, 2 * nx, on_residual ? In(residual) : f.z()};
  fit.backward_filter = problem.regress_filter(problem.regress_predictor(), z_weights(fit));
  const Mat left = problem.filter_residual(fit.backward_filter);
  fit.r2_forward_backward = f.r2(on_residual ? left : Mat((left + residual) / 2));
}

}  // namespace psidx
