#include "decode/plan.hpp"

#include <algorithm>

#include "base/errors.hpp"

namespace psidx {
namespace {

Readout filter_readout(const ModelData& d, const StateSpace& s) {
  Readout out = psidx::filter_readout(s.Cz, s.Dz, pick_cols(s.CzKf, d.channels), pick_rows(s.Cy, d.channels),
                                      pick_rows(s.Dy, d.channels));
  out.constant = to_mat(d.z_mean).transpose();
  return out;
}

Readout causal_readout(const ModelData& d, In on_x, In on_u, In mean) {
  return {on_u.empty() ? Mat() : on_samples(d, Mat(Mat::Zero(on_x.rows, d.y_mean.cols())), on_u),
          to_mat(on_x.t()), to_mat(mean.t())};
}

Readout fused_readout(const ModelData& d) {
  const Index nx = d.M.cols(), ny = d.y_mean.cols(), nu = d.u_mean.cols();
  Readout out = filter_readout(d, d.forward);
  out.on_states = above(out.on_states, d.M.transpose());
  if (d.trained_on == Backward::none) return out;
  const Mat own = std::move(out.on_states);
  out.on_states = d.W.rightCols(4 * nx).transpose();
  out.on_states.topRows(2 * nx) += own;
  out.on_samples += on_samples(d, d.W.middleCols(1, ny), d.W.middleCols(1 + ny, nu));
  out.constant += d.W.col(0);
  return out;
}

Readout forward_backward_readout(const ModelData& d) {
  if (d.trained_on == Backward::none)
    refuse(
        "the forward-backward smoother needs a backward model, and this one was fitted without; use the "
        "fused one");
  const Readout forward = filter_readout(d, d.forward), backward = filter_readout(d, d.backward);
  const double share = d.trained_on == Backward::signal ? 0.5 : 1;
  return {share * (forward.on_samples + backward.on_samples),
          share * above(forward.on_states, backward.on_states), forward.constant};
}

}  // namespace

Readout readout_of(const Model& model, Decoder decoder) {
  const ModelData& d = model.data();
  const Index nx = model.nx();
  if (decoder < Decoder::predict || decoder > Decoder::predict_y)
    refuse("decoder is ", static_cast<int>(decoder), ", which is none of psidx::Decoder's values");
  if (decoder == Decoder::states) return {Mat(), Mat::Identity(nx, nx), Vec::Zero(nx)};
  if (decoder == Decoder::predict_y) return causal_readout(d, d.forward.Cy, d.forward.Dy, d.y_mean);
  if (model.nz() == 0)
    refuse(
        "this model was fitted without z, so it cannot estimate z; use states or predict_y, or fit with z");
  if (decoder == Decoder::predict) return causal_readout(d, d.forward.Cz, d.forward.Dz, d.z_mean);
  if (decoder == Decoder::filter) return filter_readout(d, d.forward);
  return decoder == Decoder::smooth ? fused_readout(d) : forward_backward_readout(d);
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

Vec centre_of(const Model& model) { return on_samples(model.data(), model.y_mean(), model.u_mean()); }

Pass plan_decode(const Model& model, Decoder decoder, const Recording& recording,
                 const DecodeOptions& options) {
  const ModelData& d = model.data();
  const bool smoother = decoder == Decoder::smooth || decoder == Decoder::forward_backward;
  Pass pass;
  pass.kind = Pass::Kind::estimates;
  pass.readout = readout_of(model, decoder);
  require_execution(options.execution);
  require_recording(recording);
  require_channels(model, channels_of(recording.y), channels_of(recording.u), recording.y.trials[0].samples);
  const Indices lengths = lengths_of(recording.y);
  if (options.steps < 1) refuse("steps is ", options.steps, ", but must be at least 1");
  if (options.steps > 1 && (smoother || decoder == Decoder::filter))
    refuse("steps applies to predictions only");
  if (!options.x0.empty()) {
    if (smoother) refuse("x0 does not apply to the smoothers");
    require_matrix("x0", options.x0, options.x0.rows() == 1 ? 1 : size_of(lengths), model.nx());
  }

  pass.y_channels = d.channels, pass.u_channels = range(0, model.nu());
  pass.centre = centre_of(model);
  pass.filler.model = d.forward_recursion, pass.filler.x0 = to_mat(options.x0);
  if (smoother) {
    pass.forward.model = d.forward_recursion, pass.backward.model = d.backward_recursion;
    pass.adjoints = decoder == Decoder::smooth;
  } else {
    pass.steps = std::min(options.steps, *std::max_element(lengths.begin(), lengths.end()));
    pass.update = decoder == Decoder::filter;
  }
  const Index halo = std::max<Index>(0, pass.steps - 1);
  pass.layout =
      Layout(lengths, choose_chunk_rows(options.execution.chunk_rows, pass.width(), model.nx(), halo), halo);
  return pass;
}

}  // namespace psidx
