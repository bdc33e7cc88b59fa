#include "decode/plan.hpp"

#include <algorithm>
#include <cmath>

#include "base/errors.hpp"

namespace psidx {
namespace {

bool is_smoother(Decoder decoder) { return given_of(decoder) == Given::all; }

bool smooths_states(Decoder decoder) {
  return decoder == Decoder::smooth_states || decoder == Decoder::smooth_y;
}

/// Joins coefficients on all of y and on u into the matrix that multiplies a row of [y in use, u].
Mat on_samples(const ModelData& d, In on_y, In on_u) {
  return above(pick_rows(on_y.t(), d.channels), on_u.t());
}

/// C x + D u + mean
Readout predictor_readout(const ModelData& d, In C, In D, In mean) {
  const Mat direct = D.empty() ? Mat() : on_samples(d, Mat(Mat::Zero(C.rows, d.y_mean.cols())), D);
  return {direct, to_mat(C.t()), to_mat(mean.t())};
}

/// Cz x + Dz u + CzKf e + mean
Readout filter_readout(const ModelData& d, Direction direction) {
  const bool forward = direction == Direction::forward;
  const StateSpace& s = forward ? d.forward : d.backward;
  const Predictor& predictor = forward ? *d.forward_predictor : *d.backward_predictor;
  Readout out = as_readout({to_mat(s.Cz), to_mat(s.Dz), pick_cols(s.CzKf, d.channels)}, predictor.system);
  out.constant = to_mat(d.z_mean).transpose();
  return out;
}

/// The filter + M lambda + W [1, y, u, x, lambda, backward x, backward lambda]
Readout fused_readout(const ModelData& d) {
  const Index nx = d.M.cols();
  const Index ny = d.y_mean.cols();
  const Index nu = d.u_mean.cols();
  Readout out = filter_readout(d, Direction::forward);
  // on_states has rows for [x, lambda, backward x, backward lambda]. The filter gave those of x.
  out.on_states = above(out.on_states, d.M.transpose());
  if (d.trained_on == Backward::none) return out;
  out.on_states = above(out.on_states, Mat(Mat::Zero(2 * nx, d.M.rows())));
  out.constant += d.W.col(0);
  out.on_samples += on_samples(d, d.W.middleCols(1, ny), d.W.middleCols(1 + ny, nu));
  out.on_states += d.W.rightCols(4 * nx).transpose();
  return out;
}

/// Shares of PSID's filter and smoother, and the two systems of model/blend.hpp. The states are those of
/// PSID's smoother, each followed by one system's or by their adjoints.
Readout blended_readout(const ModelData& d) {
  const Blend& b = *d.blend;
  const Readout filter = filter_readout(d.psid->data(), Direction::forward);
  const Readout smoother = fused_readout(d.psid->data());
  const Index nx = d.psid->nx();
  Mat on_psid = b.smoother_share * smoother.on_states;
  on_psid.topRows(nx) += b.filter_share * filter.on_states;
  const auto one_way = [&](Index first, const System& s) {
    const Mat on_adjoints = above(on_psid.middleRows(first + nx, nx), Mat(Mat::Zero(s.nx(), s.nz())));
    return above(above(on_psid.middleRows(first, nx), s.Cz.transpose()), on_adjoints);
  };
  return {b.filter_share * filter.on_samples + b.smoother_share * smoother.on_samples + b.past.Dz.transpose(),
          above(one_way(0, b.past), one_way(2 * nx, b.future)),
          to_mat(d.z_mean).transpose() + b.offset + b.smoother_share * (smoother.constant - filter.constant)};
}

/// The sum of the two filters or, if the backward one was trained on z itself, their mean.
Readout forward_backward_readout(const ModelData& d) {
  if (d.blend)
    refuse(
        "a tuned model has only the fused smoother; the paper's is that of the plain model inside it, "
        "`psid`");
  if (d.trained_on == Backward::none)
    refuse(
        "the forward-backward smoother needs a backward model, and this one was fitted without; use the "
        "fused one");
  const Readout forward = filter_readout(d, Direction::forward);
  const Readout backward = filter_readout(d, Direction::backward);
  const double share = d.trained_on == Backward::signal ? 0.5 : 1;
  return {share * (forward.on_samples + backward.on_samples),
          share * above(forward.on_states, backward.on_states), forward.constant};
}

/// x[k|k] = x + Kf e or, if `smoothed`, x[k|N] = x[k|k] + P F' lambda
Readout state_readout(const ModelData& d, bool smoothed) {
  const Predictor& p = *d.forward_predictor;
  const Mat P = error_covariance(d)->P;
  Readout out =
      as_readout({Mat::Identity(p.nx, p.nx), Mat::Zero(p.nx, p.system.nu()), filter_gain(p, P)}, p.system);
  if (smoothed) out.on_states = above(out.on_states, mul(p.F, P));
  out.constant = Vec::Zero(p.nx);
  return out;
}

/// Cy x[k|N] + Dy u + mean
Readout smooth_y_readout(const ModelData& d) {
  const Readout x = state_readout(d, true);
  const In Cy = d.forward.Cy;
  Readout out{mul(x.on_samples, Cy.t()), mul(x.on_states, Cy.t()), to_mat(d.y_mean).transpose()};
  out.on_samples.bottomRows(d.u_mean.cols()) += as_eigen(d.forward.Dy).transpose();
  return out;
}

/// From a start at zero, every trial's trajectory would be drawn to the origin there. So the start is
/// estimated.
Recursions smoothed_states(const ModelData& d) {
  auto predictor = std::make_shared<Predictor>(*d.forward_predictor);
  if (!predictor->P0.size()) predictor->P0 = sums_of(d, "smoothing the states").noise.Sp;
  Recursions r;
  r.filler = r.forward = Track(std::move(predictor));
  r.adjoints = true;
  return r;
}

/// The model whose matrices read z out: a stable model leaves that to the plain one inside it.
const ModelData& reader_of_z(const ModelData& d) { return d.psid && !d.blend ? d.psid->data() : d; }

Recursions recursions_of(const ModelData& d, Decoder decoder, const Slices& trials,
                         const DecodeOptions& options) {
  if (smooths_states(decoder)) return smoothed_states(d);
  Track forward(d.forward_predictor);
  forward.x0 = to_mat(options.x0);
  if (is_smoother(decoder)) {
    Recursions r;
    r.filler = r.forward = forward;
    if (d.psid) r.forward = Track(d.blend ? d.blend->forward : d.psid->data().forward_predictor);
    r.backward = Track(d.blend ? d.blend->backward : reader_of_z(d).backward_predictor);
    r.adjoints = decoder == Decoder::smooth;
    return r;
  }
  const Indices lengths = lengths_of(trials);
  const Index steps = std::min(options.steps, *std::max_element(lengths.begin(), lengths.end()));
  return Recursions::causal(std::move(forward), given_of(decoder), steps);
}

void require_decoder(const Model& model, Decoder decoder) {
  if (decoder < Decoder::predict || decoder > Decoder::smooth_y)
    refuse("decoder is ", static_cast<int>(decoder), ", which is none of psidx::Decoder's values");
  if (model.nz() == 0 && decoder <= Decoder::forward_backward)
    refuse(
        "this model was fitted without z, so it cannot estimate z; use states or predict_y, or fit with z");
}

}  // namespace

Given given_of(Decoder decoder) {
  if (decoder == Decoder::predict || decoder == Decoder::states || decoder == Decoder::predict_y)
    return Given::past;
  return decoder == Decoder::filter || decoder == Decoder::filter_states ? Given::present : Given::all;
}

Readout readout_of(const Model& model, Decoder decoder) {
  const ModelData& d = model.data();
  switch (decoder) {
    case Decoder::predict:
      return predictor_readout(d, d.forward.Cz, d.forward.Dz, d.z_mean);
    case Decoder::filter:
      return filter_readout(reader_of_z(d), Direction::forward);
    case Decoder::smooth:
      return d.blend ? blended_readout(d) : fused_readout(reader_of_z(d));
    case Decoder::forward_backward:
      return forward_backward_readout(reader_of_z(d));
    case Decoder::predict_y:
      return predictor_readout(d, d.forward.Cy, d.forward.Dy, d.y_mean);
    case Decoder::filter_states:
    case Decoder::smooth_states:
      return state_readout(d, is_smoother(decoder));
    case Decoder::smooth_y:
      return smooth_y_readout(d);
    default:
      return {Mat(), Mat::Identity(model.nx(), model.nx()), Vec::Zero(model.nx())};
  }
}

StaticMap map_of(const Model& model, Decoder decoder) {
  const std::optional<Blend>& blend = model.data().blend;
  if (blend && decoder == Decoder::predict) return blend->predict_map;
  if (blend && decoder == Decoder::filter) return blend->filter_map;
  if (blend && decoder == Decoder::smooth) return blend->smooth_map;
  return {};
}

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

Vec centre_of(const Model& model) {
  Matrix y_mean = model.y_mean();
  for (Index channel : model.data().dead) y_mean(0, channel) = NAN;
  return on_samples(model.data(), y_mean, model.u_mean());
}

EstimatesPass decoding_pass(const Model& model, Decoder decoder, Slices trials,
                            const DecodeOptions& options) {
  EstimatesPass pass{{},
                     recursions_of(model.data(), decoder, trials, options),
                     readout_of(model, decoder),
                     map_of(model, decoder)};
  Reading& reading = pass.reading;
  reading.y_channels = model.data().channels;
  reading.u_channels = range(0, model.nu());
  reading.centre = centre_of(model);
  const Index halo = pass.recursions.steps - 1;
  const Index rows = choose_chunk_rows(options.execution.chunk_rows, reading.width(), model.nx(), halo);
  reading.layout = Layout(std::move(trials), rows, halo);
  return pass;
}

ScoreSums score_decoder(const Runner& run, const Model& model, Decoder decoder, Slices trials,
                        const Execution& execution, Index steps) {
  const EstimatesPass decoding = decoding_pass(model, decoder, std::move(trials), {steps, {}, execution});
  return scan_and_run(run, ScorePass{decoding, decoder == Decoder::predict_y});
}

Sink sink_into(std::vector<Matrix>& trials) {
  return [&trials](Index trial, Index begin, View estimates) {
    std::copy_n(estimates.data, estimates.rows * estimates.cols, &trials[trial](begin, 0));
  };
}

EstimatesPass plan_decode(const Model& model, Decoder decoder, const Recording& recording,
                          const DecodeOptions& options) {
  require_decoder(model, decoder);
  require_execution(options.execution);
  require_recording(recording);
  require_channels(model, channels_of(recording.y), channels_of(recording.u), recording.y.trials[0].samples);
  if (options.steps < 1) refuse("steps is ", options.steps, ", but must be at least 1");
  if (options.steps > 1 && given_of(decoder) != Given::past) refuse("steps applies to predictions only");
  if (!options.x0.empty()) {
    if (is_smoother(decoder)) refuse("x0 does not apply to the smoothers");
    require_matrix("x0", options.x0, options.x0.rows() == 1 ? 1 : size_of(recording.y.trials), model.nx());
  }
  return decoding_pass(model, decoder, slices_of(recording.y), options);
}

}  // namespace psidx
