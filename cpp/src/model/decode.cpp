#include "model/decode.hpp"

#include <algorithm>

#include "model/decoders.hpp"
#include "model/fixed_lag.hpp"
#include "psidx/shifted.hpp"

namespace psidx {
namespace {

Matrix decode_one(const Model& model, Decoder decoder, View y, View u) {
  return std::move(decode(model, decoder, y, u.empty() ? Signal() : Signal(u))[0]);
}

void require_start(const Model& model, const Matrix& x0, const Signal& signal) {
  if (!x0.empty()) require_matrix("x0", x0, x0.rows() == 1 ? 1 : size_of(signal.trials), model.nx());
}

/// Whether a lag is too long for model/fixed_lag.hpp, and so long that the whole trial's smoother keeps to
/// it.
bool reaches_all(const Model& model, Index lag, const Slices& trials) {
  const std::optional<Influence> influence =
      influence_of(recursions_of(model, Decoder::smooth), kForgotten, 0);
  const bool linear = model.data().blend.cells.chains.empty();
  return lag > kMostLagStates / model.nz() &&
         (lag >= longest_of(trials) - 1 || (linear && influence && lag >= influence->lags));
}

void run_into(const Sink& sink, EstimatesRequest request, Recording recording, const Execution& execution) {
  if (!sink) refuse("decoding needs a sink for its estimates");
  request.sink = sink;
  Runner(std::move(recording), execution)(std::move(request));
}

}  // namespace

void require_channels(const Model& model, Index ny, Index nu, Index samples) {
  if (ny != model.ny())
    refuse("y has ", counted(ny, "channel"), ", but the model was fitted on ", model.ny(),
           samples == model.ny() ? "; time must be the first axis, so transpose it"
                                 : "; pass all the channels it was fitted on, those set aside too");
  if (nu == model.nu()) return;
  if (nu == 0) refuse("the model was fitted with ", counted(model.nu(), "input"), ", so u is needed");
  if (model.nu() == 0)
    refuse("u was given, but the model was fitted without inputs; leave u out, or fit with it");
  refuse("u has ", counted(nu, "channel"), ", but the model was fitted on ", model.nu());
}

EstimatesRequest decoding(const Model& model, Decoder decoder, Slices trials, const DecodeOptions& options) {
  if (options.lag == 0) decoder = Decoder::filter;
  EstimatesRequest request({}, recursions_of(model, decoder));
  const Given given = traits_of(decoder).given;
  if (options.lag > 0 && !reaches_all(model, *options.lag, trials)) {
    const FixedLag lagged = fixed_lag(model, request.lag = *options.lag);
    request.recursions = Recursions::causal(Trajectory(lagged.predictor), Given::present);
    request.readout = lagged.readout;
  } else {
    request.readout = readout_of(model, decoder);
  }
  const Index ahead = request.lag > 0        ? -request.lag
                      : given == Given::all  ? CellDecoder::kWholeTrial
                      : given == Given::past ? std::min(options.steps, longest_of(trials))
                                             : 0;
  if (traits_of(decoder).cells) request.cells = cell_decoder(model.data().blend.cells, ahead);
  request.map = map_of(model, decoder);
  request.target = traits_of(decoder).target;
  request.recursions.imputation.x0 = to_mat(options.x0);
  request.recursions.steps = std::min(options.steps, longest_of(trials));
  Reading& reading = request.reading;
  reading.y_channels = model.data().channels;
  reading.u_channels = range(0, model.nu());
  reading.centre = centre_of(model);
  reading.y_cleaning = model.data().cleaning;
  const Recursions& r = request.recursions;
  reading.lay_out(std::move(trials), options.execution, model.nx() + 2 * request.lag * model.nz(),
                  r.steps - 1 + request.lag + (request.cells ? CellDecoder::kHalo : 0), r.memory());
  return request;
}

EstimatesRequest simulation(const Model& model, Slices trials, const SimulateOptions& options) {
  const StateSpace& s = model.data().forward;
  Gains gains;
  gains.K.resize(model.nx(), 0);
  Trajectory trajectory(std::make_shared<Predictor>(system_of(s, {}), std::move(gains), Vec()));
  trajectory.x0 = to_mat(options.x0);

  const bool of_y = options.outputs == Outputs::y;
  EstimatesRequest request({}, Recursions::causal(std::move(trajectory), Given::past));
  request.target = of_y ? Target::y : Target::z;
  request.readout = {to_mat(In(of_y ? s.Dy : s.Dz).t()), to_mat(In(of_y ? s.Cy : s.Cz).t()),
                     to_mat(In(of_y ? model.y_mean() : model.z_mean()).t())};
  Reading& reading = request.reading;
  reading.u_channels = range(0, model.nu());
  reading.centre = to_mat(In(model.u_mean()).t());
  reading.lay_out(std::move(trials), options.execution, model.nx() + request.outputs(), 0);
  return request;
}

EstimatesRequest plan_decode(const Model& model, Decoder decoder, const Recording& recording,
                             const DecodeOptions& options) {
  const DecoderTraits& traits = traits_of(decoder);
  if (model.nz() == 0 && traits.target == Target::z)
    refuse(
        "this model was fitted without z, so it cannot estimate z; use states or predict_y, or fit with z");
  if (traits.given != Given::past && !model.data().filter_refusal.empty())
    refuse(model.data().filter_refusal);
  require_recording(recording);
  require_channels(model, channels_of(recording.y), channels_of(recording.u), recording.y.trials[0].samples);
  require_at_least("steps", options.steps, 1);
  if (options.steps > 1 && traits.given != Given::past) refuse("steps applies to predictions only");
  if (!options.x0.empty() && traits.given == Given::all) refuse("x0 does not apply to the smoothers");
  require_start(model, options.x0, recording.y);
  if (options.lag && decoder != Decoder::smooth) refuse("lag applies to the fused smoother of z only");
  require_at_least("lag", options.lag.value_or(0), 0);
  return decoding(model, decoder, slices_of(recording.y), options);
}

EstimatesRequest plan_simulation(const Model& model, const Signal& u, const SimulateOptions& options) {
  if (!model.data().plant_refusal.empty()) refuse(model.data().plant_refusal);
  if (model.nu() == 0) refuse("this model has no inputs, so there is no response to simulate; fit it with u");
  if (options.outputs != Outputs::y && options.outputs != Outputs::z)
    refuse("outputs is ", static_cast<int>(options.outputs), ", which is none of psidx::Outputs' values");
  if (options.outputs == Outputs::z && model.nz() == 0)
    refuse("this model was fitted without z, so its only output is y");
  require_signal("u", u);
  if (channels_of(u) != model.nu())
    refuse("u has ", counted(channels_of(u), "channel"), ", but the model was fitted on ", model.nu(),
           u.trials[0].samples == model.nu() ? "; time must be the first axis, so transpose it" : "");
  require_start(model, options.x0, u);
  return simulation(model, slices_of(u), options);
}

std::vector<EstimateSums> score_each(const Runner& run, std::vector<EstimatesRequest> requests) {
  Pass pass;
  for (EstimatesRequest& request : requests) {
    request.scored = true;
    pass.push_back(shared(std::move(request)));
  }
  std::vector<EstimateSums> all;
  for (const ResultPtr& result : run.run(pass)) {
    ScoreSums& sums = all.emplace_back(value_of<EstimateSums>(result)).scores;
    sums.errors = sums.errors.array().isNaN().select(HUGE_VAL, sums.errors);  // an estimate overflowed
  }
  return all;
}

Sink sink_into(std::vector<Matrix>& trials, const Signal& like, Index channels) {
  for (const Trial& trial : like.trials) trials.emplace_back(trial.samples, channels);
  return [&trials](Index trial, Index begin, View estimates) {
    std::copy_n(estimates.data, estimates.rows * estimates.cols, &trials[trial](begin, 0));
  };
}

void decode(const Model& model, Decoder decoder, const Signal& y, const Signal& u, const Sink& sink,
            const DecodeOptions& options) {
  run_into(sink, plan_decode(model, decoder, {y, {}, u}, options), {y, {}, u}, options.execution);
}

std::vector<Matrix> decode(const Model& model, Decoder decoder, const Signal& y, const Signal& u,
                           const DecodeOptions& options) {
  const EstimatesRequest request = plan_decode(model, decoder, {y, {}, u}, options);
  std::vector<Matrix> out;
  run_into(sink_into(out, y, request.outputs()), request, {y, {}, u}, options.execution);
  return out;
}

Matrix predict(const Model& model, View y, View u) { return decode_one(model, Decoder::predict, y, u); }
Matrix filter(const Model& model, View y, View u) { return decode_one(model, Decoder::filter, y, u); }
Matrix smooth(const Model& model, View y, View u) { return decode_one(model, Decoder::smooth, y, u); }

void simulate(const Model& model, const Signal& u, const Sink& sink, const SimulateOptions& options) {
  run_into(sink, plan_simulation(model, u, options), {{}, {}, u}, options.execution);
}

std::vector<Matrix> simulate(const Model& model, const Signal& u, const SimulateOptions& options) {
  const EstimatesRequest request = plan_simulation(model, u, options);
  std::vector<Matrix> out;
  run_into(sink_into(out, u, request.outputs()), request, {{}, {}, u}, options.execution);
  return out;
}

}  // namespace psidx
