#include "fit/missing.hpp"

#include <algorithm>
#include <cmath>

#include "base/errors.hpp"
#include "passes/filled_holes.hpp"

namespace psidx {
namespace {

/// A refit keeps about as much of the last model's error as the share of a channel that was filled. Refits
/// stop once under this much of the first model's is left.
constexpr double kErrorLeft = 0.15;
constexpr int kMostRefits = 8;
/// Holes are filled in, which is slow, once less than these shares are whole. Scattered holes cost windows
/// first, and a channel's long absence costs as many rows.
constexpr double kWholeWindows = 0.5;
constexpr double kWholeRows = 0.9;

/// The windows with y's holes filled from this model.
Shared<Hankel> filled(const Training& t, const Forward& forward) {
  Hankel out{forward.data(), {}, {}, {}};
  Reading& reading = out.data.reading;
  reading.weights.head(reading.ny()).setOnes();
  out.filling = t.run.scan(reading, Recursions::causal(Track(forward.dynamics.predictor), Given::present));
  WindowSums found = t.run(LaggedSumsPass{reading, out.filling, {}});
  out.sums = std::move(found.sums);
  out.fill_covariance = found.fill_covariance / double(out.sums.samples());
  symmetrize(out.fill_covariance);
  return std::make_shared<Hankel>(std::move(out));
}

void require_z_at_every_lag(const Training& t, const Screened& s) {
  const Mat& seen = s.gaps.coverage.z_by_lag;
  for (Index j = 0; j < seen.cols(); ++j)
    if (seen.col(j).tail(s.shape.z_horizon).minCoeff() == 0 && t.options.n1 != 0)
      refuse(
          "z's ", channel_label(t.recording.z, s.reading.z_channels[j]),
          " is never measured at some lags of a window, as when it has a slower clock in short trials; lower "
          "horizon, or interpolate z");
}

}  // namespace

Screened with_gap_rule(const Training& t, Screened s, const Vec& counts) {
  Reading& r = s.reading;
  const Index samples = total(lengths_of(t.trials));
  Gaps& gaps = s.gaps = {};
  gaps.y_holes = samples * r.ny() - Index(counts.head(r.ny()).sum());
  gaps.z_holes = samples * r.nz() - Index(counts.tail(r.nz()).sum());

  // Whether a row is in a long gap can depend on the rows for a window's length beyond it.
  r.window = s.shape.length();
  const Index halo = gaps.any() ? 2 * r.window : r.window;
  r.layout = Layout(t.trials,
                    choose_chunk_rows(t.options.execution.chunk_rows, r.width(), t.options.nx, halo), halo);
  if (!gaps.any()) return s;

  const Coverage& c = gaps.coverage = t.run(CoveragePass{r});
  const bool costly = double(c.whole_windows) < kWholeWindows * double(c.windows) ||
                      double(c.whole_rows) < kWholeRows * double(c.rows);
  r.use_holes = costly && c.measured.minCoeff() > 0;
  require_windows(t, s.shape, r.use_holes ? c.windows : c.whole_windows);
  if (!r.use_holes) return s;
  r.weights = double(c.rows) * c.measured.cwiseInverse();
  require_z_at_every_lag(t, s);
  s.shape.z_lag_weights = scaled(Mat(double(c.windows) * c.z_by_lag.cwiseMax(1).cwiseInverse()), {},
                                 r.weights.tail(r.nz()).cwiseInverse());
  gaps.whole_z = r.nz() == 0 || double(c.rows_with_z) >= 0.5 * c.measured.tail(r.nz()).minCoeff();
  return s;
}

Forward refit_with_holes_filled(const Training& t, Forward forward) {
  if (!forward.data().reading.use_holes || forward.data().gaps.y_holes == 0) return forward;
  const Reading& reading = forward.data().reading;
  const double share = 1 - 1 / reading.weights.head(reading.ny()).maxCoeff();
  int round = 0;
  do {
    forward = identify_forward(t, project(t, filled(t, forward)), forward.orders);
  } while (++round < kMostRefits && std::pow(share, round) > kErrorLeft);
  return forward;
}

Shared<Hankel> with_holes_filled_for_all(const Training& t, Shared<Hankel> hankel) {
  constexpr Index kStates = 16;
  constexpr Index kWindowsPerState = 10;
  const Screened& data = hankel->data;
  if (!data.reading.use_holes || data.gaps.y_holes == 0) return hankel;
  const Index most =
      std::min(data.shape.ny * (data.shape.horizon - 1), hankel->sums.count / kWindowsPerState);
  const Orders orders{std::clamp<Index>(most, 1, kStates), 0, {}};
  const Forward model = refit_with_holes_filled(t, identify_forward(t, project(t, hankel), orders));
  Hankel out = model.hankel();
  out.filler = Track(model.dynamics.predictor);
  out.filler.filled = std::make_shared<FilledHoles>();
  return std::make_shared<Hankel>(std::move(out));
}

}  // namespace psidx
