#include "model/decoders.hpp"

#include "model/noise.hpp"
#include "psidx/export.hpp"
#include "psidx/shifted.hpp"

namespace psidx {
namespace {

/// Joins coefficients on all of y and on u into the matrix that multiplies a row of [y in use, u].
Mat on_samples(const ModelData& d, In on_y, In on_u) {
  return above(pick_rows(on_y.t(), d.channels), on_u.t());
}

/// C x + D u + mean
Readout predictor_readout(const ModelData& d, In C, In D, In mean) {
  const Mat direct = D.empty() ? Mat() : on_samples(d, zeros(C.rows, d.y_mean.cols()), D);
  return {direct, to_mat(C.t()), to_mat(mean.t())};
}

/// Cz x + Dz u + CzKf e + mean
Readout filter_readout(const ModelData& d, Direction direction = Direction::forward) {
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
  Readout out = filter_readout(d);
  // on_states has rows for [x, lambda, backward x, backward lambda]. The filter gave those of x.
  out.on_states = above(out.on_states, d.M.transpose());
  if (d.trained_on == Backward::none) return out;
  out.on_states = above(out.on_states, zeros(2 * nx, d.M.rows()));
  out.constant += d.W.col(0);
  out.on_samples += on_samples(d, d.W.middleCols(1, ny), d.W.middleCols(1 + ny, nu));
  out.on_states += d.W.rightCols(4 * nx).transpose();
  return out;
}

/// The smoother of Blend, in model/model.hpp. The states are [x, past's states, lambda, zeros] and then
/// [backward x, future's states, backward lambda, zeros]. The zeros are the added states' adjoints.
Readout blended_readout(const ModelData& d) {
  const Blend& b = d.blend;
  const Readout filter = filter_readout(d.psid->data());
  const Readout smoother = fused_readout(d.psid->data());
  const Index nx = d.psid->nx();
  Mat on_psid = b.smoother_share * smoother.on_states;
  on_psid.topRows(nx) += b.filter_share * filter.on_states;
  const auto one_way = [&](Index first, const System& s) {
    const Mat on_adjoints = above(on_psid.middleRows(first + nx, nx), zeros(s.nx(), s.nz()));
    return above(above(on_psid.middleRows(first, nx), s.Cz.transpose()), on_adjoints);
  };
  return {b.filter_share * filter.on_samples + b.smoother_share * smoother.on_samples + b.past.Dz.transpose(),
          above(one_way(0, b.past), one_way(2 * nx, b.future)),
          to_mat(d.z_mean).transpose() + b.offset + b.smoother_share * (smoother.constant - filter.constant)};
}

/// The sum of the two filters or, if the backward one was trained on z itself, their mean.
Readout forward_backward_readout(const ModelData& d) {
  if (d.kind == Kind::tuned)
    refuse(
        "a tuned model has only the fused smoother; the paper's is that of the plain model inside it, "
        "`psid`");
  if (d.trained_on == Backward::none)
    refuse(
        "the forward-backward smoother needs a backward model, and this one was fitted without; use the "
        "fused one");
  const Readout forward = filter_readout(d);
  const Readout backward = filter_readout(d, Direction::backward);
  const double share = d.trained_on == Backward::signal ? 0.5 : 1;
  return {share * (forward.on_samples + backward.on_samples),
          share * above(forward.on_states, backward.on_states), forward.constant};
}

/// x[k|k] = x + Kf e or, if `smoothed`, x[k|N] = x[k|k] + P F' lambda
Readout state_readout(const ModelData& d, bool smoothed) {
  const Predictor& p = *d.forward_predictor;
  const Mat& P = error_covariance(d).P;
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

using Of = const ModelData&;

/// In the order of psidx::Decoder.
const DecoderTraits kDecoders[] = {
    {"predict", Given::past, Target::z,
     [](Of d) { return predictor_readout(d, d.forward.Cz, d.forward.Dz, d.z_mean); }, &Report::r2_predict,
     &Report::cv_r2_predict, &Blend::predict_map, &Cells::predict},
    {"filter", Given::present, Target::z, [](Of d) { return filter_readout(d.reader_of_z()); },
     &Report::r2_filter, &Report::cv_r2_filter, &Blend::filter_map, &Cells::filter},
    {"smooth", Given::all, Target::z,
     [](Of d) { return d.kind == Kind::tuned ? blended_readout(d) : fused_readout(d.reader_of_z()); },
     &Report::r2_smooth, &Report::cv_r2_smooth, &Blend::smooth_map, &Cells::smooth},
    {"forward_backward", Given::all, Target::z,
     [](Of d) { return forward_backward_readout(d.reader_of_z()); }, &Report::r2_forward_backward},
    {"states", Given::past, Target::states,
     [](Of d) { return Readout{{}, identity(d.forward.A.rows()), Vec::Zero(d.forward.A.rows())}; }},
    {"predict_y", Given::past, Target::y,
     [](Of d) { return predictor_readout(d, d.forward.Cy, d.forward.Dy, d.y_mean); }},
    {"filter_states", Given::present, Target::states, [](Of d) { return state_readout(d, false); }},
    {"smooth_states", Given::all, Target::states, [](Of d) { return state_readout(d, true); }},
    {"smooth_y", Given::all, Target::y, smooth_y_readout}};

/// From a start at zero, every trial's trajectory would be drawn to the origin there. So the start is
/// estimated.
Recursions smoothed_states(const ModelData& d) {
  const auto with_start = [&](Predictor p) {
    if (!p.P0.size() && !(d.sums && d.sums->zero_start)) p.P0 = sums_of(d, "smoothing the states").Sp;
    return Trajectory(shared(std::move(p)));
  };
  Recursions r;
  r.forward = with_start(*d.forward_predictor);
  r.imputation = d.stable ? with_start(*d.gap_predictor) : r.forward;
  r.adjoints = true;
  return r;
}

}  // namespace

const DecoderTraits& traits_of(Decoder decoder) {
  const auto index = static_cast<std::size_t>(decoder);
  if (index >= std::size(kDecoders))
    refuse("decoder is ", static_cast<int>(decoder), ", which is none of psidx::Decoder's values");
  return kDecoders[index];
}

Readout readout_of(const Model& model, Decoder decoder) { return traits_of(decoder).readout(model.data()); }

StaticMap map_of(const Model& model, Decoder decoder) {
  return traits_of(decoder).map ? model.data().blend.*traits_of(decoder).map : StaticMap();
}

Recursions recursions_of(const Model& model, Decoder decoder) {
  const ModelData& d = model.data();
  const DecoderTraits& traits = traits_of(decoder);
  if (traits.given != Given::all) return Recursions::causal(Trajectory(d.gap_predictor), traits.given);
  if (traits.target != Target::z) return smoothed_states(d);
  Recursions r;
  r.imputation = Trajectory(d.gap_predictor);
  r.forward = Trajectory(d.kind == Kind::tuned ? d.blend.forward : d.reader_of_z().forward_predictor);
  r.backward = Trajectory(d.kind == Kind::tuned ? d.blend.backward : d.reader_of_z().backward_predictor);
  r.adjoints = decoder == Decoder::smooth;
  if (r.adjoints) r.backward_start = d.reader_of_z().backward_start;
  return r;
}

Vec centre_of(const Model& model) {
  Matrix y_mean = model.y_mean();
  for (Index channel : model.data().dead) y_mean(0, channel) = NAN;
  return on_samples(model.data(), y_mean, model.u_mean());
}

LinearSystem filter_system(const Model& model) {
  constexpr Index kMostSettling = 1 << 16;
  const ModelData& d = model.data();
  if (model.nz() == 0) refuse("this model was fitted without z, so it has no filter from y to z");
  if (map_of(model, Decoder::filter) || d.blend.cells.filter)
    refuse("this model's filter is nonlinear, so it is no linear system; tune with nonlinear=False");
  if (!d.filter_refusal.empty()) refuse(d.filter_refusal);
  if (d.cleaning && d.cleaning->mean_window > 0)
    refuse("this model takes a running mean off y, which the system would lack; fit with repair off");
  // With dead channels the gain settles at another value.
  const Vec centre = centre_of(model);
  const SteadyFilter complete(*d.forward_predictor);
  GapFilter filter(*d.gap_predictor);
  const SteadyFilter* steady = d.dead.empty() ? &complete : nullptr;
  for (Index rows = 256; !steady; rows *= 4) {
    if (rows > kMostSettling)
      refuse("without its dead channels this model's gain does not settle; fit without them");
    steady = filter.settle(Mat(centre.transpose().replicate(rows, 1)));
  }
  // Those and the channels that were set aside get no gain.
  Indices used = d.channels;
  for (Index k = 0; k < model.nu(); ++k) used.push_back(model.ny() + k);
  const auto on_all = [&](Mat rows) {
    for (Index j : steady->missing) rows.row(j).setZero();
    return to_matrix(
        scatter(rows.transpose(), range(0, rows.cols()), rows.cols(), used, model.ny() + model.nu()));
  };
  const Readout readout = steady->before_update(readout_of(model, Decoder::filter), true);
  return {to_matrix(steady->loop.F), on_all(steady->loop.input_matrix),
          to_matrix(readout.on_states.transpose()), on_all(readout.on_samples)};
}

}  // namespace psidx
