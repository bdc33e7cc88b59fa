#include "fit/states.hpp"

#include <cmath>

#include "base/errors.hpp"
#include "linalg/lyapunov.hpp"
#include "passes/filled_holes.hpp"

namespace psidx {
namespace {

RegressionPass::Form form_for(const Forward& forward, Index leads) {
  // Innovations are faint next to the states where the past needed QR or the initial state is estimated, and
  // a Gram matrix would round them away.
  if (forward.past->route.qr || forward.predictor().P0.size() || leads > 0)
    return RegressionPass::Form::factor;
  return forward.data().gaps.any() ? RegressionPass::Form::gram : RegressionPass::Form::state_rows;
}

/// Adds what white noise of this share of y's variance would add to the features. Without it, the read-outs
/// of noise-free data would lean on states and innovations that hold nothing but rounding error.
void add_white_noise(Features& features, const Recursions& r, double share) {
  const Mat noise = (share * r.forward.predictor->y_variance).asDiagonal();
  Index column = 0;
  const auto through = [&](const Mat& transition, In gain) {
    const Mat input = sandwich(gain, noise);
    features.add_noise(column, solve_lyapunov(transition, input).value_or(input));
    column += gain.rows;
  };
  for (const Predictor* p : {r.forward.predictor.get(), r.backward.predictor.get()}) {
    if (p) through(p->F, p->gains.K);
    if (p && r.adjoints) through(p->Ft, p->information_matrix.topRows(p->ny).transpose());
  }
  features.add_noise(column, noise);
}

}  // namespace

Recursions forward_tracks(const Forward& forward) {
  Recursions r;
  r.forward = Track(forward.dynamics.predictor);
  if (forward.data().gaps.y_holes > 0)
    r.filler = forward.hankel().filler ? forward.hankel().filler : r.forward;
  return r;
}

Recursions forward_recursions(const Training& t, const Forward& forward) {
  Recursions r = forward_tracks(forward);
  if (r.filler && !r.filler.filled) r.filler.filled = std::make_shared<FilledHoles>();
  r.adjoints = true;  // this scan serves the smoother's pass too
  r = t.run.scan(forward.data().reading, std::move(r));
  r.adjoints = false;
  return r;
}

RegressionPass features_pass(const Forward& forward, Recursions recursions, Index leads) {
  const Screened& data = forward.data();
  RegressionPass pass{data.reading, std::move(recursions), form_for(forward, leads), data.gaps.whole_z,
                      leads};
  if (pass.whole_z) pass.reading.weights.resize(0);  // such rows need no making up for z's holes
  return pass;
}

Features features_from(const Forward& forward, const RegressionPass& pass, RegressionSums sums) {
  const Screened& data = forward.data();
  const Index leads = pass.leads;
  const Features::Sizes sizes{pass.recursions.state_width(), data.shape.ny, data.shape.nu, data.shape.nz};
  const Vec z_weights = pass.whole_z ? Vec() : Vec(data.reading.weights.tail(data.shape.nz));
  // On complete data the pass skips the products among [y, u, z, 1], since the lagged sums hold them.
  if (const Index n = data.shape.channels() + 1; pass.form == RegressionPass::Form::state_rows)
    sums.gram.bottomRightCorner(n, n) = forward.hankel().sums.sample_gram();
  mirror_upper(sums.gram);
  Features features = sums.factor.size() ? Features::from_factor(std::move(sums.factor), sizes, z_weights)
                                         : Features::from_gram(sums.gram, sizes, z_weights);
  if (!(features.count() > double(forward.orders.nx)))
    refuse("too few samples: only ", std::round(features.count()), " rows have all of z measured",
           leads > 0 ? text(" for filter_horizon = ", leads + 1, " samples on end") : "");
  if (pass.recursions.estimates_initial_states())
    add_white_noise(features, pass.recursions,
                    std::min(forward.past->route.ridge + forward.dynamics.assumed_noise, kRankRidge));
  return features;
}

Features sum_features(const Training& t, const Forward& forward, Recursions recursions, Index leads) {
  const RegressionPass pass = features_pass(forward, std::move(recursions), leads);
  return features_from(forward, pass, scan_and_run(t.run, pass));
}

Features causal_features(const Training& t, const Forward& forward, Given given) {
  return sum_features(t, forward, Recursions::causal(Track(forward.dynamics.predictor), given));
}

}  // namespace psidx
