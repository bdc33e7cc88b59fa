#include "decode/error_bars.hpp"

#include <algorithm>
#include <cmath>

#include "base/errors.hpp"

namespace psidx {
namespace {

/// What a sweep may hold for the rows of one chunk, in doubles: 64 MB.
constexpr Index kMostHeld = Index{1} << 23;
constexpr Index kFewestRows = 64;

bool is_of_states(Decoder decoder) {
  return decoder == Decoder::states || decoder == Decoder::filter_states || decoder == Decoder::smooth_states;
}

/// P for the prediction, P - P J P for the filter, and P - P W P for the smoother.
Mat state_error(const Model& model, Decoder decoder) {
  const Predictor& p = *model.data().forward_predictor;
  const Mat P = error_covariance(model.data())->P;
  if (decoder == Decoder::states) return P;
  return P - sandwich(P, decoder == Decoder::filter_states ? p.J : p.J_total);
}

/// Given parameters say nothing of z's own noise, so this is the error of Cz x. The gain may be any.
Vec given_z_error(const Model& model, Decoder decoder) {
  const ModelData& d = model.data();
  const StateSpace& s = d.forward;
  const Mat P = error_covariance(d)->P;
  if (decoder == Decoder::predict) return sandwich(s.Cz, P).diagonal();
  Mat error = sandwich(Mat(to_mat(s.Cz) - mul(s.CzKf, s.Cy)), P) + sandwich(s.CzKf, s.R);
  if (decoder == Decoder::smooth) error -= sandwich(d.M, d.forward_predictor->J_total);
  return error.diagonal();
}

/// From the held-out R2 where there is one. The training R2 is too good, by about what a regression on the
/// samples that the decoder was fitted to gains by chance and then loses again.
Vec fitted_z_error(const Model& model, const TrainingSums& sums, Decoder decoder) {
  const Report& r = model.report();
  const bool held_out = !r.cv_r2_filter.empty();
  const std::vector<double>* r2 = held_out ? &r.cv_r2_smooth : &r.r2_smooth;
  Index lags = 2 * r.horizon + 1;
  if (decoder == Decoder::forward_backward) {
    r2 = &r.r2_forward_backward;
  } else if (decoder == Decoder::filter) {
    r2 = held_out ? &r.cv_r2_filter : &r.r2_filter;
    lags = r.horizon + 1;
  } else if (decoder == Decoder::predict) {
    r2 = held_out ? &r.cv_r2_predict : &r.r2_predict;
    lags = r.horizon;
  }
  if (size_of(*r2) != model.nz())
    refuse("the model's report lacks this decoder's R2, which its error bars need");
  const double regressors = double(lags) * double(model.data().forward_predictor->ns);
  const double optimism = held_out ? 1 : 1 + 2 * regressors / sums.noise.count;
  Vec error(model.nz());
  for (Index j = 0; j < error.size(); ++j)
    error[j] = std::isnan((*r2)[j]) ? 0 : optimism * (1 - (*r2)[j]) * sums.z_variance[j];
  return error;
}

Vec steady_variances(const Model& model, const TrainingSums& sums, Decoder decoder) {
  const ModelData& d = model.data();
  if (is_of_states(decoder)) return state_error(model, decoder).diagonal();
  if (decoder == Decoder::smooth_y)
    return mul(d.forward.Cy, state_error(model, decoder)).cwiseProduct(to_mat(d.forward.Cy)).rowwise().sum();
  if (decoder != Decoder::predict_y)
    return d.is_given() ? given_z_error(model, decoder) : fitted_z_error(model, sums, decoder);
  Vec variances = as_eigen(d.forward.Se).diagonal();
  variances(d.channels) = sums.Se.diagonal();
  return variances;
}

}  // namespace

ErrorReadout error_readout(const Model& model, const TrainingSums& sums, Decoder decoder, Spread spread) {
  if (spread == Spread::covariance && !is_of_states(decoder))
    refuse("only the states have covariance matrices; ask for standard deviations");
  const Index nx = model.nx();
  // z's smoothers count as the filter and M lambda. What the backward model adds is in the steady error.
  const bool smooths_z = decoder == Decoder::smooth || decoder == Decoder::forward_backward;
  const Readout readout = readout_of(model, smooths_z ? Decoder::filter : decoder);
  ErrorReadout out;
  out.H = readout.on_states.topRows(nx).transpose();
  if (given_of(decoder) != Given::past)
    out.D = readout.on_samples.topRows(size_of(model.data().channels)).transpose();
  if (given_of(decoder) == Given::all)
    out.M = smooths_z ? sums.M : Mat(readout.on_states.bottomRows(nx).transpose());
  out.full = spread == Spread::covariance;
  out.steady =
      out.full ? Vec(state_error(model, decoder).reshaped()) : steady_variances(model, sums, decoder);
  return out;
}

ErrorBarsPass plan_error_bars(const Model& model, Decoder decoder, const EstimatesPass& estimates,
                              Spread spread, const Execution& execution) {
  const TrainingSums sums = sums_of(model.data(), "an error bar");
  ErrorBarsPass pass{estimates.reading, {}, error_readout(model, sums, decoder, spread)};
  const Recursions& decoding = estimates.recursions;
  pass.recursions = Recursions::causal(decoding.filler, decoding.given, decoding.steps);
  pass.recursions.errors = true;
  Track& track = pass.recursions.filler;
  if (!track.x0.size() && !track.estimates_initial_state()) track.U0 = sums.noise.Sp;

  // A smoother's sweep holds a few matrices for each row near a gap.
  const Index nx = model.nx();
  const Index held = pass.outputs() + (pass.readout.M.size() ? nx * (3 * nx + 2 * pass.readout.H.rows()) : 0);
  const Layout& layout = estimates.reading.layout;
  if (const Index rows = std::max(kFewestRows, kMostHeld / held);
      execution.chunk_rows == 0 && rows < layout.rows)
    pass.reading.layout = Layout(layout.slices, rows, layout.halo);
  return pass;
}

void decode_with_errors(EstimatesPass estimates, ErrorBarsPass errors, const Recording& recording,
                        const Execution& execution, const Sink& to_estimates, const Sink& to_errors) {
  errors.complete =
      scan_and_run(local_runner(recording, execution, to_estimates), std::move(estimates)).complete;
  scan_and_run(local_runner(recording, execution, to_errors), std::move(errors));
}

void decode_with_errors(const Model& model, Decoder decoder, const Signal& y, const Signal& u,
                        const Sink& estimates, const Sink& errors, const DecodeOptions& options,
                        Spread spread) {
  if (!errors) refuse("error bars need a sink");
  const Recording recording{y, {}, u};
  const EstimatesPass pass = plan_decode(model, decoder, recording, options);
  decode_with_errors(pass, plan_error_bars(model, decoder, pass, spread, options.execution), recording,
                     options.execution, estimates, errors);
}

Decoded decode_with_errors(const Model& model, Decoder decoder, const Signal& y, const Signal& u,
                           const DecodeOptions& options, Spread spread) {
  const Recording recording{y, {}, u};
  const EstimatesPass estimates = plan_decode(model, decoder, recording, options);
  const ErrorBarsPass errors = plan_error_bars(model, decoder, estimates, spread, options.execution);
  Decoded out;
  for (const Trial& trial : y.trials) {
    out.estimates.emplace_back(trial.samples, estimates.outputs());
    out.errors.emplace_back(trial.samples, errors.outputs());
  }
  decode_with_errors(estimates, errors, recording, options.execution, sink_into(out.estimates),
                     sink_into(out.errors));
  return out;
}

}  // namespace psidx
