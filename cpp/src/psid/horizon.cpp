// How far back y's past matters. y[k] and z[k] are regressed on the last p samples of y and u, and the order
// p is that of the least BIC:
//
//   samples log det(residual covariance) + log(samples) weights
//
// With the nearest lags first, one Cholesky factor gives every p.
#include "linalg/triangular.hpp"
#include "passes/summary.hpp"
#include "psid/stages.hpp"

namespace psidx {
namespace {

constexpr Index kMostLags = 200;
constexpr Index kMostLagged = 600;  // values, whose factor takes a few milliseconds
constexpr Index kSamplesPerValue = 20;
/// The order grows only slowly with the samples, so a long recording counts as just this many.
constexpr Index kMostSamples = 1 << 16;
/// A share of each variance. Faint lags of a very smooth y would otherwise all count.
constexpr double kNoiseFloor = 1e-4;

/// The Cholesky factor of [u now, each lag of y and u, these channels now]. It is the identity if there is
/// none.
Mat factor_of_lags(const LaggedSums& sums, const Hankel& data, Direction direction, const Indices& targets) {
  const Index ns = data.reading.ns();
  const auto entry = [&](Index lag, Index channel) {
    return (direction == Direction::forward ? sums.window - 1 - lag : lag) * sums.channels + channel;
  };
  Indices entries = range(entry(0, data.shape.ny), entry(0, ns));
  for (Index lag = 1; lag < sums.window; ++lag)
    for (Index channel = 0; channel < ns; ++channel) entries.push_back(entry(lag, channel));
  for (Index channel : targets) entries.push_back(entry(0, channel));
  Mat factor = hankel_products(sums, entries, entries, true);
  for (Index k = 0; k < factor.rows(); ++k)
    factor(k, k) += kNoiseFloor * std::pow(data.deviations[entries[k] % sums.channels], 2);
  return cholesky(factor) ? factor : identity(factor.rows());
}

/// For each number of lags, the log determinant of what they leave of n targets, from this column of the
/// factor.
Vec log_determinants(const Mat& factor, const Hankel& data, Index window, Index column, Index n) {
  const Index ns = data.reading.ns();
  Vec found(window);
  Mat left = zeros(n, n);
  for (Index lags = window - 1, end = factor.rows(); lags >= 0; --lags) {
    const Index begin = data.shape.nu + lags * ns;
    qr_update_copy(left, factor.block(begin, column, std::exchange(end, begin) - begin, n));
    found[lags] = 2 * left.diagonal().array().abs().log().sum();
  }
  return found;
}

Index best_order(const Vec& log_determinants, Index samples, Index weights_per_lag) {
  samples = std::min(samples, kMostSamples);
  const double penalty = std::log(double(samples)) * double(weights_per_lag) / double(samples);
  Index best = 0;
  (log_determinants +
   penalty * Vec::LinSpaced(log_determinants.size(), 0, double(log_determinants.size() - 1)))
      .minCoeff(&best);
  return best;
}

}  // namespace

Memory measure_memory(const Fit& fit, bool with_delay) {
  const Hankel& data = fit.data();
  const Index ns = data.reading.ns();
  // Each run of windows leaves out a window's length of rows, less one.
  const Index run_length =
      data.sums.samples() * (data.sums.window - 1) / std::max<Index>(1, data.sums.rest_count);
  const SummaryData* summary = fit.run.summary();
  const Index most =
      std::min({fit.run.has_rows() ? kMostLags : std::min(kMostLags, summary->lags), kMostLagged / ns,
                data.sums.samples() / (kSamplesPerValue * ns), run_length / kHorizonsPerTrial});
  Memory memory;
  // A path from u to z takes four horizons of u as states.
  if (most <= kUsualHorizon || fit.options.n_pre || fit.options.n3 > 0) return memory;
  LaggedSumsRequest request(data.reading);
  request.reading.window = most + 1;
  request.reading.lay_out(summary && most <= summary->lags ? fit.trials : excerpt(fit.trials, kMostSamples),
                          fit.run.execution(), 0, 2 * request.reading.window);
  const LaggedSums sums = fit.run(std::move(request));
  if (sums.count < 2 * most * ns) return memory;

  const Index ny = data.shape.ny;
  Indices z = data.shape.z_independent, targets = range(0, ny);
  for (Index& channel : z) targets.push_back(channel += ns);
  Mat factor = factor_of_lags(sums, data, Direction::forward, targets);
  Index order = best_order(log_determinants(factor, data, sums.window, factor.cols() - size_of(targets), ny),
                           sums.count, ns * ny);
  for (Direction direction : {Direction::forward, Direction::backward}) {
    if (z.empty() || (direction == Direction::backward && !with_delay)) break;
    if (direction == Direction::backward) factor = factor_of_lags(sums, data, direction, z);
    const Vec left = log_determinants(factor, data, sums.window, factor.cols() - size_of(z), size_of(z));
    const Index lags = best_order(left, sums.count, ns * size_of(z));
    if (direction == Direction::forward) order = std::max(order, lags);
    Index peak = 0;
    (left.head(most) - left.tail(most)).maxCoeff(&peak);
    memory.delay = std::max(memory.delay, std::min(lags, 2 * (peak + 1)));
  }
  memory.horizon = std::clamp(2 * order, kUsualHorizon, most);
  return memory;
}

}  // namespace psidx
