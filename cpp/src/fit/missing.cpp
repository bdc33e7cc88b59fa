#include "fit/missing.hpp"

namespace psidx {
namespace {

constexpr int kRefits = 2;

/// The windows with y's holes filled from this model.
Shared<Hankel> filled(const Training& t, const Forward& forward) {
  Hankel out{forward.data(), {}, {}, {}};
  Reading& reading = out.data.reading;
  reading.weights.head(reading.ny()).setOnes();
  Recursions filling;
  filling.filler = Track(forward.dynamics.predictor);
  filling.fill_covariance = true;
  filling = t.run.scan(reading, std::move(filling));
  WindowSums found = t.run(LaggedSumsPass{reading, filling, {}});

  // A filled value lacks its own variance, so that is added to the products at lag 0.
  out.filler = std::move(filling.filler);
  out.sums = std::move(found.sums);
  out.fill_covariance = found.fill_covariance / double(out.sums.samples());
  symmetrize(out.fill_covariance);
  out.sums.lags.topLeftCorner(reading.ny(), reading.ny()) += double(out.sums.count) * out.fill_covariance;
  return std::make_shared<Hankel>(std::move(out));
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
  // One channel's long absence costs as many windows as samples, and that is no reason to fill it in.
  const double scarcest = c.measured.minCoeff();
  r.use_holes = scarcest > 0 && double(c.whole_windows) < 0.5 * double(c.windows) * scarcest / double(c.rows);
  require_windows(t, s.shape, r.use_holes ? c.windows : c.whole_windows);
  if (!r.use_holes) return s;
  r.weights = double(c.rows) * c.measured.cwiseInverse();
  gaps.whole_z = r.nz() == 0 || double(c.rows_with_z) >= 0.5 * c.measured.tail(r.nz()).minCoeff();
  return s;
}

Forward refit_with_holes_filled(const Training& t, Forward forward) {
  if (!forward.data().reading.use_holes || forward.data().gaps.y_holes == 0) return forward;
  for (int round = 0; round < kRefits; ++round)
    forward = identify_forward(t, project(t, filled(t, forward)), forward.orders);
  return forward;
}

}  // namespace psidx
