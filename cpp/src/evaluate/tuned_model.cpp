#include "evaluate/tuned_model.hpp"

#include "fit/stable.hpp"

namespace psidx {

System in_all_channels(System s, const Recording& recording, const Reading& used) {
  const Index nz = channels_of(recording.z);
  const Index ns = used.ny() + channels_of(recording.u);
  const Indices states = range(0, s.nx());
  s.B = scatter(s.B, states, s.nx(), used.sample_columns(), ns);
  s.Cz = scatter(s.Cz, used.z_channels, nz, states, s.nx());
  s.Dz = scatter(s.Dz, used.z_channels, nz, used.sample_columns(), ns);
  return s;
}

ModelData tuned_model(const Training& t, const Fitted& fitted, const Model& psid, const Bank& bank,
                      const BlendedDecoders& blend, const Mat& gram) {
  const Forward& forward = fitted.forward;
  const Screened& data = forward.data();
  const Reading& used = data.reading;
  const Index side = bank.size() * used.ns();
  const auto realised = [&](const Mat& weights, bool causal) {
    const Index first = causal ? 1 : 1 + side;
    const Mat covariance = gram.block(first, first, side, side) / gram(0, 0);
    return realise(bank, weights.middleRows(first, side), causal, covariance, data.z_deviations());
  };

  const System extra = realised(blend.filter, true);
  const auto joined = std::make_shared<Predictor>(side_by_side(forward.predictor(), extra));
  Recursions recursions = fitted.filter->recursions;
  recursions.forward = Track(joined);
  const Stabilised dynamics =
      stabilise(sum_features(t, forward, std::move(recursions)), *joined, forward.hankel().fill_covariance);

  const Readout own = as_readout(fitted.filter->readout, forward.predictor().system);
  const Mat C = beside(Mat(blend.filter_psid * own.on_states.transpose()), extra.Cz);
  const Mat D = blend.filter_psid * own.on_samples.transpose() + extra.Dz;
  const Mat CzKf = D.leftCols(used.ny());
  const System& s = dynamics.predictor.system;
  ModelData m = around(psid, t, forward, dynamics,
                       {C + mul(CzKf, s.Cy), D.rightCols(used.nu()) + mul(CzKf, s.Dy), CzKf});

  // The regressions' constants are not zero where z has gaps. The filter's joins z_mean.
  Blend& b = m.blend.emplace();
  b.offset = Vec::Zero(m.z_mean.cols());
  for (Index k = 0; k < used.nz(); ++k) {
    m.z_mean(0, used.z_channels[k]) += blend.filter(0, k);
    b.offset[used.z_channels[k]] = blend.smoother(0, k) - blend.filter(0, k);
  }
  b.filter_share = blend.smoother_psid_filter;
  b.smoother_share = blend.smoother_psid_smoother;
  b.past = in_all_channels(realised(blend.smoother, true), t.recording, used);
  b.future = in_all_channels(realised(blend.smoother, false), t.recording, used);
  return m;
}

}  // namespace psidx
