#include "fit/report.hpp"

#include <cmath>

#include "fit/assemble.hpp"
#include "fit/sums.hpp"
#include "fit/warnings.hpp"

namespace psidx {
namespace {

std::vector<double> as_list(const Vec& v) { return {v.begin(), v.end()}; }

/// With NaN for the channels of z that were set aside.
std::vector<double> by_channel(const Training& t, const Screened& data, const Vec& scores) {
  std::vector<double> all(channels_of(t.recording.z), NAN);
  for (Index k = 0; k < scores.size(); ++k) all[data.reading.z_channels[k]] = scores[k];
  return all;
}

/// The predictor's R2 if the past is given, and the filter's if the present is.
Vec causal_r2(const Training& t, const Forward& forward, const FilterFit& filter, Given given) {
  const auto r2_on = [&](const Features& f) {
    const ReadoutProblem problem{f, forward.predictor(), 0, f.z()};
    return f.r2(given == Given::past ? problem.predictor_residual(filter.readout)
                                     : problem.filter_residual(filter.readout));
  };
  // The regression knew each initial state from its whole trial, which these decoders do not.
  return forward.predictor().P0.size() ? r2_on(causal_features(t, forward, given)) : r2_on(filter.features);
}

Report write_report(const Training& t, const Fitted& fitted) {
  const Forward& forward = fitted.forward;
  const Screened& data = forward.data();
  Report r;
  r.nx = forward.orders.nx;
  r.n1 = forward.refined ? 0 : forward.orders.n1;
  r.horizon = data.shape.horizon;
  r.z_horizon = data.shape.z_horizon;
  r.focus = t.options.focus == Focus::simulation ? "simulation" : "prediction";
  r.refined = forward.refined;
  r.n_pre = t.options.n_pre.value_or(0);
  r.n3 = t.options.n3;

  r.samples = data.reading.layout.samples;
  r.trials = size_of(t.trials);
  r.windows_used = forward.hankel().sums.count;
  r.windows_skipped = count_windows(t.trials, data.shape.length()) - r.windows_used;
  r.short_trials = short_trials(t, data);
  r.set_aside = data.set_aside;
  r.missing_cells = data.gaps.y_holes + data.gaps.z_holes;
  r.filled_cells = data.reading.use_holes ? data.gaps.y_holes : 0;

  const Route& route = forward.past->route;
  r.factorization = route.qr ? "qr" : "cholesky";
  r.factorization_reason = route.reason;
  if (fitted.backward && fitted.backward->route.qr != route.qr)
    r.factorization_reason += "; QR for the backward model: " + fitted.backward->route.reason;
  r.condition = route.condition;
  r.ridge = route.ridge;

  r.singular_values_z = as_list(forward.dynamics.identified.singular_values_z);
  r.singular_values_y = as_list(forward.dynamics.identified.singular_values_y);
  r.radius_A = forward.dynamics.radius_A();
  r.radius_F = forward.predictor().gains.radius;
  r.riccati_residual = forward.predictor().gains.residual;

  if (fitted.filter) {
    r.r2_predict = by_channel(t, data, causal_r2(t, forward, *fitted.filter, Given::past));
    r.r2_filter = by_channel(t, data, causal_r2(t, forward, *fitted.filter, Given::present));
  }
  if (fitted.smoothers) r.r2_smooth = by_channel(t, data, fitted.smoothers->r2_fused);
  if (fitted.backward) r.r2_forward_backward = by_channel(t, data, fitted.smoothers->r2_forward_backward);
  r.warnings = gather_warnings(t, fitted);
  return r;
}

}  // namespace

Model reported_model(const Training& t, const Fitted& fitted) {
  ModelData model = with_filter_gain(assemble(t, fitted), fitted);
  model.report = write_report(t, fitted);
  model.sums = training_sums(t, fitted);
  return validated(std::move(model));
}

}  // namespace psidx
