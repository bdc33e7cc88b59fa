// A model for another day's y. With the means removed, the old y is G times the new, so every gain on y is
// multiplied by G and every prediction of y by its inverse. The states, and so A and Cz, stay as they are.
#include "base/machine.hpp"
#include "fit/fit.hpp"
#include "linalg/triangular.hpp"
#include "model/decode.hpp"
#include "uncertainty/uncertainty.hpp"

namespace psidx {
namespace {

/// With fewer samples, a channel's gain is known no better than to a half.
constexpr double kFewestSamples = 20;
/// Samples for each channel, below which the correlations are mostly those of training.
constexpr double kAmpleSamples = 10;

/// Of the channels in use.
struct Change {
  Mat G, inverse;
  Vec shift;     // of y_mean
  Indices dead;  // among all channels
  CleaningPtr cleaning;
  Warnings warnings;
};

/// The identity, but for `part` in these rows and columns.
Mat embedded(const Mat& part, const Indices& at, Index n) {
  Mat all = Mat::Identity(n, n);
  all(at, at) = part;
  return all;
}

void change_units(StateSpace& s, const Mat& G, const Mat& inverse) {
  for (Matrix* gain : {&s.K, &s.CzKf}) *gain = to_matrix(mul(*gain, G));
  for (Matrix* output : {&s.Cy, &s.Dy}) *output = to_matrix(mul(inverse, *output));
  for (Matrix* cross : {&s.S, &s.Gy}) *cross = to_matrix(mul(*cross, inverse.transpose()));
  for (Matrix* covariance : {&s.R, &s.Se, &s.Sy}) *covariance = to_matrix(sandwich(inverse, *covariance));
}

/// The model's gate, moved to the centres and sizes that y has now.
CleaningPtr moved_gate(const Cleaning& old, const Runner& run) {
  const Index ny = old.size.size();
  Reading reading;
  reading.y_channels = range(0, ny);
  reading.lay_out(slices_of(run.recording().y), run.execution(), 0, 0);
  Cleaning gate = gate_for(run(StatisticsRequest(reading)), 0, ny);
  gate.mean_window = old.mean_window;
  if (has_fixed_limits(old)) {
    gate.limit = (old.limit.array() < HUGE_VAL).select(gate.limit, old.limit);
    return shared(with_fixed_limits(std::move(gate)));
  }
  gate.limit = (gate.limit.array() < HUGE_VAL)
                   .select(gate.size.cwiseProduct(old.limit).cwiseQuotient(old.size), gate.limit);
  return shared(std::move(gate));
}

Model changed(ModelData d, const Change& change) {
  const Index ny = d.y_mean.cols();
  const Index used = size_of(d.channels);
  const Mat G = embedded(change.G, d.channels, ny);
  // A channel that was set aside goes on following from those in use, as its innovation does.
  Mat follows =
      solve_semidefinite(pick(d.forward.Se, d.channels, d.channels), pick_rows(d.forward.Se, d.channels))
          .transpose();
  follows(d.channels, Eigen::all) = identity(used);
  const Mat inverse = scatter(mul(follows, change.inverse), range(0, ny), ny, d.channels, ny);
  change_units(d.forward, G, inverse);
  if (d.stable) change_units(*d.stable, G, inverse);
  if (d.trained_on != Backward::none) {
    change_units(d.backward, G, inverse);
    d.W.middleCols(1, ny) = mul(d.W.middleCols(1, ny), G);
  }
  if (d.backward_start.size()) {
    auto on_y = d.backward_start.rightCols(d.forward_predictor->ns).leftCols(used);
    on_y = mul(on_y, change.G);
  }
  if (d.Kf_refusal.empty()) d.Kf = to_matrix(mul(d.Kf, G));
  d.y_mean = to_matrix(Mat(to_mat(d.y_mean) + apply(follows, change.shift).transpose()));
  d.dead = change.dead;
  d.cleaning = change.cleaning;
  if (d.sums) {
    d.sums->Se = sandwich(change.inverse, d.sums->Se);
    d.sums->y = {apply(change.inverse, d.sums->y.mean), sandwich(change.inverse, d.sums->y.covariance)};
  }
  if (d.psid) d.psid = changed(d.psid->data(), change);
  if (d.kind == Kind::tuned)
    for (Mat* gain : {&d.blend.past.B, &d.blend.past.Dz, &d.blend.future.B, &d.blend.future.Dz})
      gain->leftCols(used) = mul(gain->leftCols(used), change.G);

  for (Chain& chain : d.blend.cells.chains) {
    const Mat on_all = embedded(change.G, range(0, used), chain.on_samples.rows()).transpose();
    chain.on_samples = mul(on_all, chain.on_samples);
    if (chain.precision.size()) chain.precision = sandwich(on_all, chain.precision);
  }
  drop_warnings(d.report, "recalibration");
  add_warnings(d.report, change.warnings);
  return validated(std::move(d));
}

}  // namespace

Model recalibrate(const Model& model, const Runner& run) {
  const Recording& recording = run.recording();
  const ModelData& d = model.data();
  const TrainingSums sums = sums_of(d, "recalibration");
  if (d.kind == Kind::given && (model.nu() > 0 || !(d.report.radius_A < 1)))
    refuse(
        "recalibration needs y's covariance, which given parameters fix only with a stable A and no inputs");
  require_recording(recording);
  require_channels(model, channels_of(recording.y), model.nu(), recording.y.trials[0].samples);
  const SharedProducts threads(run.execution().threads);

  Change change;
  if (d.cleaning) change.cleaning = moved_gate(*d.cleaning, run);
  MeasuredY y = measure_y(model, run, d.cleaning ? shared(with_fixed_limits(*change.cleaning)) : nullptr);
  const double count = y.counts.maxCoeff();
  if (count < kFewestSamples)
    refuse("y has ", counted(Index(count), "measured sample"), ", but recalibration needs at least ",
           kFewestSamples);
  const Index used = size_of(d.channels);
  for (Index j = 0; j < used; ++j)
    if (y.counts[j] < kFewestSamples) y.moments.covariance(j, j) = 0;
  const Indices live = live_channels(sums.y, y.moments);
  if (live.empty()) refuse("every channel of y that the model reads is flat or missing");

  const Mat G = transport(sums.y.of(live), y.moments.of(live), count, sums.standardized);
  const Mat inverse = solve(G, identity(G.rows()));
  change.G = embedded(G, live, used);
  change.inverse = embedded(inverse, live, used);
  change.shift = Vec::Zero(used);
  change.shift(live) = y.moments.mean(live) - apply(inverse, Vec(sums.y.mean(live)));
  for (Index j = 0; j < used; ++j)
    if (!std::binary_search(live.begin(), live.end(), j)) change.dead.push_back(d.channels[j]);
  if (change.cleaning) {
    Cleaning of_live = *change.cleaning;
    of_live.limit(change.dead).setConstant(HUGE_VAL);
    change.cleaning = shared(std::move(of_live));
  }
  if (!change.dead.empty())
    change.warnings.add("recalibration", "recalibration: y has no signal in ",
                        channels_named(model.y_names(), change.dead),
                        ", which the decoders will take as missing");
  if (count < kAmpleSamples * double(live.size()))
    change.warnings.add("recalibration", "recalibration: ", counted(Index(count), "sample"), " are few for ",
                        counted(size_of(live), "channel"), "; take at least ",
                        Index(kAmpleSamples) * size_of(live));
  return changed(d, change);
}

Model recalibrate(const Model& model, const Signal& y, const Execution& execution) {
  return recalibrate(model, Runner({y, {}, {}}, execution));
}

}  // namespace psidx
