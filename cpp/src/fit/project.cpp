#include "fit/project.hpp"

#include <cmath>

#include "base/errors.hpp"
#include "fit/validate.hpp"
#include "steps/dependence.hpp"

namespace psidx {
namespace {

/// The condition of the Gram matrix past which QR, too, leaves under two digits.
constexpr double kRankLimit = 1e28;
/// With fewer windows than regressors the past fits any future exactly, and a token ridge would do the same.
constexpr double kFewWindowsRidge = 0.3;
/// The least variance that a ridge is a share of, relative to the channel's own. An input that moves only at
/// a trial's very edge can be zero in all windows at some lag.
constexpr double kLeastVariance = 1e-6;

/// y gets the ridge. The inputs get one window's worth, which keeps poor ones from breaking the
/// factorization.
Penalties penalties(const Hankel& hankel, Direction direction, double ridge) {
  return [&hankel, direction, ridge](const Vec& diagonal) {
    const Screened& data = hankel.data;
    const Indices entries = data.shape.regressor_entries(direction);
    Vec added(diagonal.size());
    for (Index k = 0; k < added.size(); ++k) {
      const Index sample = entries[k] / data.shape.channels();
      const Index channel = entries[k] % data.shape.channels();
      const bool of_y = channel < data.shape.ny;
      const double variance = std::pow(data.deviations[channel], 2);
      added[k] =
          std::max(diagonal[k], kLeastVariance * variance) * (of_y ? ridge : 1 / double(hankel.sums.count));
      // A lag that never varies would look free of noise, and get a huge gain.
      if (of_y) added[k] += data.flat_lags(sample, channel) * variance;
    }
    return added;
  };
}

Shared<WindowFactor> factor_windows(const Training& t, const Hankel& hankel) {
  const WindowShape& shape = hankel.data.shape;
  require_memory(shape, t.options.nx, true);
  WindowFactor windows = entries_to_factor(shape, t.has_backward());
  windows.r = t.run(QrPass{hankel.data.reading, hankel.filling, windows.entries, windows.pivots}).r;
  windows.r /= std::sqrt(double(hankel.sums.count));
  return std::make_shared<WindowFactor>(std::move(windows));
}

/// Whether it pays to solve for all of Yf's coordinates. A Lanczos step without them takes two more
/// triangular solves, which memory bounds, and which cost as much as some eight of their columns.
bool worth_solving(const Training& t, const Hankel& hankel, Index systems) {
  const WindowShape& shape = hankel.data.shape;
  if (t.options.focus == Focus::simulation) return true;  // its noises are read from all of them
  if (hankel.sums.edge_products.size()) return true;      // many trials or gaps make each product slow
  const Index lanczos_steps = systems * (3 * t.options.nx + 20);
  return (shape.horizon - 1) * shape.ny < 8 * lanczos_steps;
}

/// Returns whether the result is to be kept, and otherwise leaves the reason in the route.
bool try_cholesky(const Training& t, Direction direction, Projected& p, Index systems) {
  const Hankel& h = *p.hankel;
  const WindowShape& shape = h.data.shape;
  const bool insisted = t.options.factorization == Factorization::cholesky;
  std::optional<Projection> found = project_by_cholesky(
      h.sums, shape, direction, penalties(h, direction, p.route.ridge), worth_solving(t, h, systems));
  if (!found && insisted)
    fail_numerically(
        "Cholesky failed, as it does on low-pass filtered, oversampled or noise-free data; use factorization "
        "\"auto\" or \"qr\", or a ridge");
  if (!found) {
    p.route.reason = "Cholesky failed";
    return false;
  }
  p.route.condition = gram_condition(found->factor);
  if (!(p.route.condition < kCholeskyLimit)) {
    p.route.reason = text("the Gram matrix has condition ", p.route.condition);
    if (!insisted) return false;
  }
  p.projection = *std::move(found);
  if (direction == Direction::forward)
    p.projection.z = coordinates(p.projection.factor, h.sums, shape, direction, shape.z_entries(direction));
  return true;
}

/// `p` comes with its sums, and with the route to try first.
Shared<Projected> factorize(const Training& t, Direction direction, Projected p, Index systems = 1) {
  Route& route = p.route;
  route.qr = route.qr || !try_cholesky(t, direction, p, systems);
  const auto by_qr = [&] {
    if (!p.windows) p.windows = factor_windows(t, *p.hankel);
    p.projection = project_by_qr(*p.windows, p.hankel->data.shape, direction,
                                 penalties(*p.hankel, direction, route.ridge));
    route.condition = gram_condition(p.projection.factor);
  };
  if (route.qr) by_qr();
  if (route.qr && !(route.condition < kRankLimit) && route.ridge < kRankRidge) {
    route.deficient = true;
    route.ridge = kRankRidge;
    by_qr();
  }
  return std::make_shared<Projected>(std::move(p));
}

}  // namespace

Shared<Hankel> sum_lags(const Training& t, Survey survey) {
  Hankel out{screen(t, survey.statistics), {}, {}, {}};
  Screened& data = out.data;
  // The sums show which channels depend on others. If any do, they are wanted again without those.
  do {
    if (!survey.serves(data))
      survey = {data.statistics, data.columns, data.reading.centre,
                t.run(LaggedSumsPass{data.reading, {}, {}}).sums, data.reading.use_holes};
    survey.narrow_to(data);
    data = without_dependent(t, std::move(data), survey.sums);
  } while (survey.columns != data.columns);
  out.sums = std::move(survey.sums);
  return with_flat_lags(std::move(out));
}

Shared<Hankel> with_flat_lags(Hankel out) {
  Screened& data = out.data;
  Vec hole_shares = Vec::Zero(data.shape.ny);
  if (data.reading.use_holes) hole_shares = 1 - data.reading.weights.head(data.shape.ny).array().inverse();
  data.flat_lags = find_flat_lags(out.sums, data.y_deviations(), hole_shares);
  return std::make_shared<Hankel>(std::move(out));
}

Shared<Projected> project(const Training& t, Shared<Hankel> hankel, Shared<WindowFactor> windows,
                          Index systems) {
  const FitOptions& o = t.options;
  const bool too_few = hankel->sums.count <= hankel->data.shape.regressors();
  Route route;
  route.qr = o.factorization == Factorization::qr;
  route.reason = o.factorization == Factorization::automatic ? "well conditioned" : "as asked";
  route.ridge = too_few && o.ridge == 0 ? kFewWindowsRidge : o.ridge;
  return factorize(t, Direction::forward, {std::move(hankel), {}, route, std::move(windows)}, systems);
}

Shared<Projected> project_again(const Training& t, const Projected& like, Shared<Hankel> hankel,
                                double ridge) {
  Route route = like.route;
  route.ridge = ridge;
  return factorize(t, Direction::forward,
                   {hankel, {}, route, hankel == like.hankel ? like.windows : nullptr});
}

Shared<Projected> project_backward(const Training& t, const Projected& forward, Index systems) {
  Route route = forward.route;
  route.deficient = false;
  return factorize(t, Direction::backward, {forward.hankel, {}, route, forward.windows}, systems);
}

}  // namespace psidx
