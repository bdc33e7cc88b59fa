#include "fit/repairs.hpp"

namespace psidx {
namespace {

/// A running mean must gain more, since it also takes off what z needs. On a rat's recording it gained up to
/// 0.03 between the halves, and then lost 0.2. True drift has given 0.4 or more.
constexpr double kLeastGainFromDrift = 0.1;
/// An SVD weighs a channel by its variance, so one that is this many times smaller hardly counts.
constexpr double kUnlikeSizes = 8;
/// A channel drifts if the means of the recording's parts hold this share of its variance, and five times the
/// share that they hold of z's. In fewer samples, an ordinary slow mode cannot be told from drift.
constexpr double kDriftShare = 0.1;
constexpr Index kDriftSamples = 1500;
constexpr Index kMeanWindows[] = {1024, 256, 64, 16};
/// Drift gains so much that an excerpt shows it, of this many samples or this many for each regressor.
constexpr Index kDriftExcerpt = 1 << 16, kDriftExcerptPerRegressor = 100, kDriftStretches = 16;

/// A search has no orders of its own yet, so it gets a few states of each stage.
Training for_trials(Training t, bool own_orders) {
  FitOptions& o = t.options;
  t.run = t.run.quiet();
  o.horizon = o.horizon.value_or(kUsualHorizon);
  o.repair = o.stable = false;
  o.backward = Backward::none;
  o.focus = Focus::prediction;
  o.n_pre.reset();
  o.n3 = 0;
  if (own_orders) return t;
  o.nx = std::clamp<Index>(channels_of(t.recording().y) * (*o.horizon - 1) / 2, 1, 8);
  o.n1 = t.has_z() ? std::min((o.nx + 1) / 2, *o.horizon - 1) : 0;
  return t;
}

bool sizes_are_unlike(const Statistics& s, const Columns& columns) {
  const Eigen::ArrayXd variances = columns.of(s.squares).array() / columns.of(s.count).array();
  const Eigen::Array<bool, Eigen::Dynamic, 1> varies =
      columns.of(s.greatest).array() > columns.of(s.least).array();
  return columns.count > 0 && varies.select(variances, 0).maxCoeff() >
                                  std::pow(kUnlikeSizes, 2) * varies.select(variances, HUGE_VAL).minCoeff();
}

/// y's sizes matter only to states that are learned from y. A search, with nx = 0, has some.
bool may_standardize(const Statistics& s, const Recording& r, const FitOptions& o) {
  const Columns y(r, "y"), z(r, "z");
  const Index n1 = r.has_z() ? o.n1.value_or(z.count * (o.horizon.value_or(kUsualHorizon) - 1)) : 0;
  return !o.standardize && (((n1 < o.nx || o.nx == 0) && sizes_are_unlike(s, y)) || sizes_are_unlike(s, z));
}

/// By channel: the share of its variance that the means of the recording's parts hold.
Vec drift_shares(const Statistics& s, const Columns& columns) {
  Vec shares = Vec::Zero(s.mean.size());
  for (Index j = columns.first; j < columns.first + columns.count; ++j)
    for (Index part = 0; part < s.part_counts.rows() && s.greatest[j] > s.least[j]; ++part)
      if (const double n = s.part_counts(part, j); n > 0)
        shares[j] += n * std::pow(s.part_sums(part, j) / n - s.mean[j], 2) / s.squares[j];
  return columns.of(shares);
}

/// Takes off the running mean that does best, if one gains enough. Returns its window, or 0.
Index follow_drift(Training& t, const Statistics& s) {
  // The trial fits take the parts from the first to the last that has z.
  const Indices with_z =
      where(s.part_counts.rightCols(channels_of(t.recording().z)).rowwise().sum().array() > 0);
  const Index all = samples_in(t.trials);
  const Slices labelled = with_z.empty() ? t.trials
                                         : part_of(t.trials, with_z[0] * all / Statistics::kParts,
                                                   (with_z.back() + 1) * all / Statistics::kParts);
  const Index regressors = *t.options.horizon * channels_of(t.recording().y);
  const Index samples = std::max(kDriftExcerpt, kDriftExcerptPerRegressor * regressors);
  const Slices some = excerpt(labelled, samples, kDriftStretches);
  TrialFits halves(Folds(some, 2));
  Cleaning followed = t.repairs.y ? *t.repairs.y : Cleaning();
  Training best = t;
  Index chosen = 0;
  for (Index window : kMeanWindows) {
    followed.mean_window = window;
    Training with = t;
    with.repairs.y = shared(followed);
    const double gain = halves.gain(best, with);
    // Past the best window, a shorter one only takes off more of what z needs.
    if (chosen > 0 && gain < -kLeastGain) break;
    if (!(gain > (chosen > 0 ? 0 : kLeastGainFromDrift))) continue;
    best = std::move(with);
    chosen = window;
  }
  // One step between sessions fails the halves too. But a fit that has seen both levels does better without a
  // running mean, which the last fifth shows.
  if (chosen == 0 || TrialFits(Folds(some, 5), 4).gain(t, best) < -kLeastGainFromDrift) return 0;
  t = std::move(best);
  return chosen;
}

}  // namespace

void repair(Fit& fit, FirstPass& pass, bool own_orders) {
  const Columns y(fit.recording(), "y"), z(fit.recording(), "z");
  const Statistics& s = pass.statistics;
  TrialFits trials(Folds(fit.run, fit.trials, 2));
  Training t = for_trials(fit, own_orders);
  Cleaning gate = repair_far_values(fit, t, pass, trials);
  std::vector<Repair>& done = fit.repairs.done;

  if (may_standardize(s, fit.recording(), t.options)) {
    Training weighed = t;
    weighed.options.standardize = true;
    if (trials.gain(t, weighed) > kLeastGain) {
      t.options.standardize = fit.options.standardize = true;
      done.push_back({"units", "", {}, {}, {}, "the channels were weighed equally, and not by their units"});
    }
  }
  if (t.has_z() && channels_of(t.recording().u) == 0 && samples_in(t.trials) >= kDriftSamples) {
    const Indices drifting =
        where(drift_shares(s, y).array() > std::max(kDriftShare, 5 * drift_shares(s, z).maxCoeff()));
    if (!drifting.empty() && !t.run.has_rows())
      refuse(
          "y drifts in ", channels_named(y.signal.names, drifting),
          ", and a summary cannot take a running mean off it; fit the recording itself, or turn repair off");
    if (!drifting.empty()) gate.mean_window = follow_drift(t, s);
    if (gate.mean_window > 0)
      done.push_back({"drift",
                      "y",
                      drifting,
                      {},
                      {},
                      text("y drifts in ", channels_named(y.signal.names, drifting),
                           ", so the model takes off each channel's mean over the last ", gate.mean_window,
                           " samples")});
  }

  fit.repairs.y = t.repairs.y;  // which may now have a running mean
  fit.repairs.in_decoding = shared(gate);
  if (gate.mean_window > 0) pass = first_pass(fit);
}

std::function<bool(const Statistics&)> tries_repairs(const Recording& r, const FitOptions& options) {
  return [&r, options](const Statistics& s) {
    return options.repair &&
           (has_far_values(s, {r, "y"}) || has_far_values(s, {r, "z"}) || may_standardize(s, r, options));
  };
}

}  // namespace psidx
