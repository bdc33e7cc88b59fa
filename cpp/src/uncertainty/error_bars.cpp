#include "uncertainty/error_bars.hpp"

#include <algorithm>
#include <cmath>

#include "model/decode.hpp"
#include "model/decoders.hpp"
#include "model/noise.hpp"

namespace psidx {
namespace {

/// The values that a worker keeps of complete trials' errors: 32 MB.
constexpr Index kMostKept = Index{1} << 22;

class ErrorBarsWorker : public Worker {
 public:
  ErrorBarsWorker(const ErrorBarsRequest& request, const Assignment& assignment)
      : request_(request),
        layout_(request.reading.layout),
        assignment_(assignment),
        sweep_(*request.recursions.imputation.predictor, request.readout, request.recursions.steps),
        samples_(request.complete ? 0 : layout_.longest, request.reading.ns()),
        errors_(layout_.longest, request.readout.steady.size()),
        cells_(request.cells, true) {}

  void add_chunk(Index chunk) override {
    for (Index id = layout_.starts[chunk]; id < layout_.starts[chunk + 1]; ++id) {
      const Piece& piece = layout_.pieces[id];
      const Index begin = piece.begin - piece.lo, end = piece.end - piece.lo;
      const auto give = [&](In errors) { request_.sink(piece.trial, piece.begin, errors); };
      if (request_.cells)
        give(of_cells(piece));
      else if (request_.lag > 0)
        give(latest_estimates(errors_of(id).slice(0, piece.hi - piece.lo), request_.lag, begin, end));
      else
        give(errors_of(id).slice(begin, end));
    }
  }

  ResultPtr finish() override { return as_result(EstimateSums()); }

 private:
  Mat of_cells(const Piece& piece) {
    const auto samples = samples_.topRows(piece.hi - piece.lo);
    read_samples(request_.reading, assignment_.recording, {piece.trial, piece.lo, piece.hi},
                 samples_.topRows(samples.rows()));
    return cells_(samples, piece.begin - piece.lo, piece.end - piece.lo);
  }

  View errors_of(Index id) {
    const Piece& piece = layout_.pieces[id];
    const Slice& trial = layout_.slices[piece.slice];
    const Slice rows{piece.trial, piece.lo, piece.hi};
    const bool complete = request_.complete || read_samples(request_.reading, assignment_.recording, rows,
                                                            samples_.topRows(rows.length()));

    // Complete trials of one length have the same errors. So do the first rows of a longer one, unless they
    // are smoothed.
    const bool shared = complete && layout_.is_whole(piece);
    const auto found = kept_.lower_bound(rows.length());
    if (shared && found != kept_.end() && (found->first == rows.length() || request_.readout.M.size() == 0))
      return view(found->second);

    auto errors = errors_.topRows(rows.length());
    sweep_.run(complete ? View() : view(samples_.topRows(rows.length())),
               request_.recursions.imputation.boundary_of(layout_, id), piece.lo == trial.begin, errors);
    if (shared && layout_.slices.size() > 1 && values_kept_ < kMostKept) {
      kept_[rows.length()] = errors;
      values_kept_ += errors.size();
    }
    return view(errors);
  }

  const ErrorBarsRequest& request_;
  const Layout& layout_;
  const Assignment& assignment_;
  ErrorSweep sweep_;
  Mat samples_, errors_;
  CellRun cells_;
  std::map<Index, Mat> kept_;  // by length
  Index values_kept_ = 0;
};

/// What a sweep may hold for the rows of one chunk, in doubles: 64 MB.
constexpr Index kMostHeld = Index{1} << 23;
constexpr Index kFewestRows = 64;

/// P for the prediction, P - P J P for the filter, and P - P W P for the smoother.
Mat state_error(const Model& model, Decoder decoder) {
  const Predictor& p = *model.data().forward_predictor;
  const Mat& P = error_covariance(model.data()).P;
  if (decoder == Decoder::states) return P;
  return P - sandwich(P, decoder == Decoder::filter_states ? p.J : p.J_total);
}

/// Given parameters say nothing of z's own noise, so this is the error of Cz x. The gain may be any.
Vec given_z_error(const Model& model, Decoder decoder) {
  const ModelData& d = model.data();
  const StateSpace& s = d.forward;
  const Mat& P = error_covariance(d).P;
  if (decoder == Decoder::predict) return sandwich(s.Cz, P).diagonal();
  Mat error = sandwich(Mat(to_mat(s.Cz) - mul(s.CzKf, s.Cy)), P) + sandwich(s.CzKf, s.R);
  if (decoder == Decoder::smooth) error -= sandwich(d.M, d.forward_predictor->J_total);
  return error.diagonal();
}

/// From the held-out R2 where there is one. The training R2 is too good, by about what a regression on the
/// samples that the decoder was fitted to gains by chance and then loses again.
Vec fitted_z_error(const Model& model, const TrainingSums& sums, Decoder decoder) {
  const Report& r = model.report();
  const DecoderTraits& traits = traits_of(decoder);
  const bool held_out = traits.held_out_r2 && !(r.*traits.held_out_r2).empty();
  const std::vector<double>* r2 = &(r.*(held_out ? traits.held_out_r2 : traits.training_r2));
  const Index lags =
      traits.given == Given::all ? 2 * r.horizon + 1 : r.horizon + (traits.given == Given::present);
  if (size_of(*r2) != model.nz())
    refuse("the model's report lacks this decoder's R2, which its error bars need");
  const double regressors = double(lags) * double(model.data().forward_predictor->ns);
  const double optimism = held_out ? 1 : 1 + 2 * regressors / sums.count;
  Vec error(model.nz());
  const auto row = static_cast<Index>(decoder);  // kDecodersOfZ come first
  if (row < sums.steady_errors.rows()) return optimism * sums.steady_errors.row(row);
  for (Index j = 0; j < error.size(); ++j)
    error[j] = std::isnan((*r2)[j]) ? 0 : optimism * (1 - (*r2)[j]) * sums.z_variance[j];
  return error;
}

Vec steady_variances(const Model& model, const TrainingSums& sums, Decoder decoder) {
  const ModelData& d = model.data();
  if (traits_of(decoder).target == Target::states) return state_error(model, decoder).diagonal();
  if (decoder == Decoder::smooth_y)
    return mul(d.forward.Cy, state_error(model, decoder)).cwiseProduct(to_mat(d.forward.Cy)).rowwise().sum();
  if (decoder != Decoder::predict_y)
    return d.kind == Kind::given ? given_z_error(model, decoder) : fitted_z_error(model, sums, decoder);
  Vec variances = as_eigen(d.forward.Se).diagonal();
  variances(d.channels) = sums.Se.diagonal();
  return variances;
}

}  // namespace

WorkerPtr ErrorBarsRequest::worker(const Assignment& assignment) const {
  return std::make_unique<ErrorBarsWorker>(*this, assignment);
}

ErrorReadout error_readout(const Model& model, const TrainingSums& sums, Decoder decoder, Spread spread) {
  const DecoderTraits& traits = traits_of(decoder);
  if (spread == Spread::covariance && traits.target != Target::states)
    refuse("only the states have covariance matrices; ask for standard deviations");
  const Index nx = model.nx();
  // z's smoothers count as the filter and M lambda. What the backward model adds is in the steady error.
  const bool smooths_z = traits.given == Given::all && traits.target == Target::z;
  const Readout readout = readout_of(model, smooths_z ? Decoder::filter : decoder);
  ErrorReadout out;
  out.H = readout.on_states.topRows(nx).transpose();
  if (traits.given != Given::past)
    out.D = readout.on_samples.topRows(size_of(model.data().channels)).transpose();
  if (traits.given == Given::all)
    out.M = smooths_z ? sums.M : Mat(readout.on_states.bottomRows(nx).transpose());
  out.full = spread == Spread::covariance;
  out.steady =
      out.full ? Vec(state_error(model, decoder).reshaped()) : steady_variances(model, sums, decoder);
  return out;
}

// Each later innovation takes G Se G' off the filter's error, down to the smoother's.
ErrorReadout error_readout(const Model& model, const TrainingSums& sums, const Readout& lagged) {
  ErrorReadout out{
      lagged.on_states.transpose(), lagged.on_samples.topRows(sums.Se.rows()).transpose(), {}, {}};
  out.steady = -mul(out.D, sums.Se).cwiseProduct(out.D).rowwise().sum();
  const Index nz = model.nz();
  out.steady.head(nz) = steady_variances(model, sums, Decoder::filter);
  if (out.steady.size() == nz) return out;  // no lag
  const Vec least = steady_variances(model, sums, Decoder::smooth).cwiseMin(out.steady.head(nz));
  for (Index k = nz; k < out.steady.size(); ++k)
    out.steady[k] = std::max(least[k % nz], out.steady[k] + out.steady[k - nz]);
  return out;
}

ErrorBarsRequest plan_error_bars(const Model& model, Decoder decoder, const EstimatesRequest& estimates,
                                 Spread spread, const Execution& execution) {
  const TrainingSums sums = sums_of(model.data(), "an error bar");
  ErrorBarsRequest request(estimates.reading);
  const Recursions& decoding = estimates.recursions;
  if (decoder == Decoder::smooth && decoding.given == Given::present) decoder = Decoder::filter;  // at a lag
  request.readout = error_readout(model, sums, decoder, spread);
  request.lag = estimates.lag;
  if (request.lag > 0) request.readout = error_readout(model, sums, estimates.readout);
  request.cells = estimates.cells;
  request.recursions = Recursions::causal(decoding.imputation, decoding.given, decoding.steps);
  request.recursions.errors = true;
  if (request.cells) return request;
  Trajectory& trajectory = request.recursions.imputation;
  if (const Index more = trajectory.nx() - model.nx();
      !trajectory.x0.size() && !trajectory.estimates_initial_state())
    trajectory.U0 = block_diagonal(sums.Sp, zeros(more, more));

  // A smoother's sweep holds a few matrices for each row near a gap.
  const Index nx = model.nx();
  const Index held = request.readout.steady.size() +
                     (request.readout.M.size() ? nx * (3 * nx + 2 * request.readout.H.rows()) : 0);
  const Layout& layout = estimates.reading.layout;
  if (const Index rows = std::max(kFewestRows, kMostHeld / held);
      execution.chunk_rows == 0 && rows < layout.rows)
    request.reading.layout = Layout(layout.slices, rows, layout.halo);
  return request;
}

void decode_with_errors(const Runner& run, EstimatesRequest estimates, ErrorBarsRequest errors) {
  if (!estimates.sink || !errors.sink) refuse("error bars need a sink, and so do their estimates");
  errors.complete = run(std::move(estimates)).complete && !errors.cells;
  run(std::move(errors));
}

void decode_with_errors(const Model& model, Decoder decoder, const Signal& y, const Signal& u,
                        const Sink& to_estimates, const Sink& to_errors, const DecodeOptions& options,
                        Spread spread) {
  const Runner run({y, {}, u}, options.execution);
  EstimatesRequest estimates = plan_decode(model, decoder, run.recording(), options);
  ErrorBarsRequest errors = plan_error_bars(model, decoder, estimates, spread, options.execution);
  estimates.sink = to_estimates;
  errors.sink = to_errors;
  decode_with_errors(run, std::move(estimates), std::move(errors));
}

Decoded decode_with_errors(const Model& model, Decoder decoder, const Signal& y, const Signal& u,
                           const DecodeOptions& options, Spread spread) {
  const Index outputs = plan_decode(model, decoder, {y, {}, u}, options).outputs();
  const bool full = spread == Spread::covariance && traits_of(decoder).target == Target::states;
  Decoded out;
  decode_with_errors(model, decoder, y, u, sink_into(out.estimates, y, outputs),
                     sink_into(out.errors, y, full ? outputs * outputs : outputs), options, spread);
  return out;
}

}  // namespace psidx
