#include "fit/assemble.hpp"

#include "steps/filter_gain.hpp"

namespace psidx {
namespace {

/// Set-aside channels get no gain. Those of y that the others determine are still predicted.
StateSpace state_space(const Recording& recording, const Screened& data, const Predictor& predictor,
                       const FilterReadout& readout, const Mat& Sx) {
  const System& system = predictor.system;
  const Gains& gains = predictor.gains;
  const Reading& used = data.reading;
  const Mat& follows = data.y_from_used;
  const Index nx = system.nx();
  const Index ny = channels_of(recording.y);
  const Index nu = channels_of(recording.u);
  const Index nz = channels_of(recording.z);
  const Indices states = range(0, nx);
  const bool all_used = used.ny() == ny;  // then `follows` is the identity, and its products are spared
  StateSpace s;
  s.A = to_matrix(system.A);
  s.B = to_matrix(scatter(system.B, states, nx, used.u_channels, nu));
  s.Cy = to_matrix(mul(follows, system.Cy));
  s.Dy = to_matrix(scatter(mul(follows, system.Dy), range(0, ny), ny, used.u_channels, nu));
  s.Cz = to_matrix(scatter(readout.Cz, used.z_channels, nz, states, nx));
  s.Dz = to_matrix(scatter(readout.Dz, used.z_channels, nz, used.u_channels, nu));
  s.K = to_matrix(scatter(gains.K, states, nx, used.y_channels, ny));
  s.CzKf = to_matrix(scatter(readout.CzKf, used.z_channels, nz, used.y_channels, ny));
  s.Q = to_matrix(system.Q);
  s.S = to_matrix(all_used ? system.S : mul(system.S, follows.transpose()));
  s.R = to_matrix(all_used ? system.R : sandwich(follows, system.R));
  s.Se = to_matrix(all_used ? gains.Se : sandwich(follows, gains.Se));
  set_covariances(s, Sx);
  return s;
}

/// Where the columns of the fitted W go among [1, y, u, states].
Indices fused_columns(const Screened& data, Index ns, Index nx) {
  Indices columns{0};
  for (Index k = 0; k < data.reading.ns(); ++k) columns.push_back(1 + data.columns[k]);
  for (Index k = 0; k < 4 * nx; ++k) columns.push_back(1 + ns + k);
  return columns;
}

}  // namespace

ModelData with_forward_model(const Training& t, const Screened& data, const Predictor& predictor,
                             const FilterReadout& readout, const Mat& Sx) {
  const Recording& r = t.recording;
  const Index ny = channels_of(r.y);
  const Index nu = channels_of(r.u);
  const Index nz = channels_of(r.z);
  ModelData m;
  m.channels = data.reading.y_channels;
  m.y_mean = to_matrix(data.means.head(ny).transpose());
  m.u_mean = to_matrix(data.means.segment(ny, nu).transpose());
  m.z_mean = to_matrix(data.means.tail(nz).transpose());
  m.y_names = r.y.names;
  m.u_names = r.u.names;
  m.z_names = r.z.names;
  m.dt = t.options.dt;
  m.forward = state_space(r, data, predictor, readout, Sx);
  m.forward_P0 = predictor.P0;
  m.Kf_refusal = "from y alone only K can be learned; fit with z";
  m.M.setZero(nz, predictor.nx);
  m.W.resize(nz, 0);
  return m;
}

ModelData assemble(const Training& t, const Fitted& fitted) {
  const Forward& forward = fitted.forward;
  const Screened& data = forward.data();
  ModelData m = with_forward_model(t, data, forward.predictor(),
                                   fitted.filter ? fitted.filter->readout : FilterReadout(),
                                   forward.dynamics.identified.Sx);
  if (!fitted.smoothers) return m;

  const Index nx = forward.orders.nx;
  const Index ns = m.y_mean.cols() + m.u_mean.cols();
  const Index nz = m.z_mean.cols();
  const Indices& z_channels = data.reading.z_channels;
  m.M = scatter(fitted.smoothers->fused.M, z_channels, nz, range(0, nx), nx);
  if (!fitted.backward) return m;

  m.W = scatter(fitted.smoothers->fused.W, z_channels, nz, fused_columns(data, ns, nx), 1 + ns + 4 * nx);
  const Dynamics& backward = fitted.backward->dynamics;
  m.backward = state_space(t.recording, data, *backward.predictor, fitted.smoothers->backward_filter,
                           backward.identified.Sx);
  m.backward_P0 = backward.predictor->P0;
  m.trained_on = t.options.backward;
  return m;
}

ModelData with_filter_gain(ModelData m, const Fitted& fitted) {
  if (!fitted.filter) return m;
  const FilterFit& filter = *fitted.filter;
  const Forward& forward = fitted.forward;
  const Index nx = forward.orders.nx;
  const FilterGain gain =
      solve_filter_gain(filter.with_leads ? *filter.with_leads : filter.features, forward.predictor(),
                        filter.readout.Cz, filter.gamma_kf, forward.orders.n1, forward.data().shape.horizon);
  m.Kf = to_matrix(scatter(gain.Kf, range(0, nx), nx, m.channels, m.y_mean.cols()));
  m.Kf_refusal = gain.refusal;
  return m;
}

}  // namespace psidx
