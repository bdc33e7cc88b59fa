// Whether a fit takes its sums from a summary, and with how many lags. More lags take longer to sum, and too
// few cost further reads. So a fit to an excerpt tells how soon the model will forget.
#include <algorithm>

#include "fit/fit.hpp"
#include "passes/summary.hpp"

namespace psidx {
namespace {

/// The backward model's slowest modes come from chance, so an excerpt says nothing of them. They are slower
/// with more channels: one in ten had a radius over 0.55 at 16 channels, and over 0.8 at 96.
constexpr Index kSpareLagsPerChannel = 2;

/// Enough for a radius of 0.98, about the most that a search's candidates have. Half as many will do.
constexpr Index kSearchLags = 1024;
/// The excerpt has this many samples for each regressor, and is at most this small a share of the recording.
constexpr Index kSamplesPerRegressor = 20, kLeastExcerpt = 4096, kExcerptsPerRecording = 16;
/// A mode shows its true rate only in an excerpt of this many times its memory.
constexpr Index kMemoriesPerExcerpt = 48;

/// With more regressors, the excerpt is fitted at a shorter horizon.
constexpr Index kMostRegressors = 500;

/// More than any summary has, if its sums would not serve.
Index lags_needed(const Runner& run, const Slices& trials, FitOptions options) {
  constexpr Index kNever = Index{1} << 40;
  options.repair = false;
  options.focus = Focus::prediction;
  std::vector<Fit> batch{{holding(run.quiet(), trials), trials, options}};
  fit_batch(batch, Goal::dynamics);
  const Fit& fit = batch[0];
  if (fit.refusal || fit.route.qr) return kNever;
  const Predictor& p = fit.predictor();
  return p.P0.size() ? kNever : p.memory_of(p.Ft, run.tolerance);
}

/// With a quarter to spare, since the slowest mode tends to get slower with more samples.
Index lags_foreseen(const Runner& run, const Slices& trials, Index samples, Index most,
                    const FitOptions& options) {
  Index needed = lags_needed(run, excerpt(trials, samples), options);
  const Index longer = std::min(samples_in(trials) / kExcerptsPerRecording, kMemoriesPerExcerpt * needed);
  if (needed <= 2 * most && longer > 2 * samples) needed = lags_needed(run, excerpt(trials, longer), options);
  return needed + needed / 4;
}

}  // namespace

Runner summarised_for(const Runner& run, const FitOptions& options, Index folds) {
  const Recording& r = run.recording();
  const Index ns = channels_of(r.y) + channels_of(r.u);
  const Index paying = lags_that_pay(r, folds), most = most_lags(r, folds);
  const Index horizon = options.horizon.value_or(kUsualHorizon);
  if (run.summary() || most < kFewestLags || horizon > most / 4 || options.factorization == Factorization::qr)
    return run;
  const Slices trials = slices_of(r.y);
  FitOptions quick = options;
  if (horizon * ns > kMostRegressors) {
    quick.horizon = std::max<Index>(3, kMostRegressors / ns);
    quick.n1 = 0;
  }
  const Index samples = std::max(kLeastExcerpt, kSamplesPerRegressor * quick.horizon.value_or(horizon) * ns);
  if (kExcerptsPerRecording * samples > samples_in(trials)) return run;
  const Index needed = options.nx == 0 ? std::clamp(most, kSearchLags / 2, kSearchLags)
                                       : lags_foreseen(run, trials, samples, most, quick) + 2 * horizon;
  const Index lags =
      std::max({kFewestLags, std::min({kSpareLagsPerChannel * ns, paying / 4, most}), 4 * horizon, needed});
  return lags <= most ? summarised(run, folds, lags, tries_repairs(r, options)) : run;
}

}  // namespace psidx
