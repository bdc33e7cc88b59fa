// Repairs. The first pass proposes them, and trial fits decide: each half of the data is decoded by a filter
// that was fitted to the other. Ordinary data propose nothing, and so cost nothing.
//
//   Seen                              Repair                      Made if
//   far values in z                   they are missing            y does not explain them
//   far values in y                   they are missing            the held-out R2 rises
//   channels of unlike sizes          they are standardised       the same
//   drift in y that z does not share  a running mean is removed   the same
#include "fit/fit.hpp"
#include "linalg/triangular.hpp"
#include "model/decode.hpp"

namespace psidx {
namespace {

/// The held-out R2 that a repair must gain, and the share of z's far values that y must explain.
constexpr double kLeastGain = 0.01;
constexpr double kExplained = 0.05;
/// A running mean must gain more, since it also takes off what z needs. On a rat's recording it gained up to
/// 0.03 between the halves, and then lost 0.2. True drift has given 0.4 or more.
constexpr double kLeastGainFromDrift = 0.1;
/// The share of the rows that bursts may fill, and the rows that show where a recording ends.
constexpr double kMostInBursts = 1.0 / 16;
constexpr Index kLastRows = 32;
/// In standard deviations: an input that goes this far has a pulse, too brief for the windows to show its
/// effect.
constexpr double kPulse = 8;
/// An SVD weighs a channel by its variance, so one that is this many times smaller hardly counts.
constexpr double kUnlikeSizes = 8;
/// A channel drifts if the means of the recording's parts hold this share of its variance, and five times the
/// share that they hold of z's. In fewer samples, an ordinary slow mode cannot be told from drift.
constexpr double kDriftShare = 0.1;
constexpr Index kDriftSamples = 1500;
constexpr Index kMeanWindows[] = {1024, 256, 64, 16};
/// Drift gains so much that an excerpt shows it, of this many samples or this many for each regressor.
constexpr Index kDriftExcerpt = 1 << 16, kDriftExcerptPerRegressor = 100, kDriftStretches = 16;

/// The columns of y, or of z, in the statistics of a whole recording.
struct Columns {
  Columns(const Recording& r, const char* of)
      : name(of),
        signal(*of == 'y' ? r.y : r.z),
        count(channels_of(signal)),
        first(*of == 'y' ? 0 : channels_of(r.y) + channels_of(r.u)) {}
  [[nodiscard]] Vec of(const Vec& values) const { return values.segment(first, count); }

  const char* name;
  const Signal& signal;
  Index count, first;
};

/// How far each channel's values reach from the gate's centre.
Vec reach_of(const Statistics& s, const Columns& columns, const Cleaning& gate) {
  return (columns.of(s.greatest) - gate.centre).cwiseMax(gate.centre - columns.of(s.least));
}

/// Null unless the gate would take a value.
CleaningPtr proposed(const Cleaning& gate, const Statistics& s, const Columns& columns) {
  return (reach_of(s, columns, gate).array() > gate.limit.array()).any() ? shared(gate) : nullptr;
}

/// The gate, if it would take a value. Its limits are fixed for bursts, but not for what may be a new level:
/// far values that fill many rows, or with which the recording ends on one side of the gate.
CleaningPtr for_training(const Cleaning& gate, const Training& t, const Statistics& s, const Columns& of) {
  if (!proposed(gate, s, of)) return nullptr;
  const Mat deviations = s.sample.middleCols(of.first, of.count).rowwise() - gate.centre.transpose();
  const Index far_rows =
      (scaled(deviations, {}, gate.limit.cwiseInverse()).array().abs() > 1).rowwise().any().count();
  const Index samples = samples_in(t.trials);
  const Slices last = t.run.at_hand(part_of(t.trials, std::max<Index>(0, samples - kLastRows), samples));
  const Statistics end = t.run(StatisticsRequest(reading_of_all(t).over(last)));
  const Vec nearest = (of.of(end.least) - gate.centre).cwiseMax(gate.centre - of.of(end.greatest));
  const bool level = double(far_rows) > kMostInBursts * double(deviations.rows()) ||
                     (nearest.array() > gate.limit.array() && of.of(end.count).array() > 0).any();
  return shared(level ? gate : with_fixed_limits(gate));
}

/// With no limit on a channel whose far values respond to u, as in a step test. u's recent past then explains
/// most of its variance, and more than its ordinary values have.
Cleaning sparing_responses(Cleaning gate, const FirstPass& pass, const Recording& r, const Columns& of) {
  if (channels_of(r.u) == 0 || !proposed(gate, pass.statistics, of)) return gate;
  const auto& [sums, columns, with_holes] = pass.summed;
  const Index d = sums.channels, after_u = d - channels_of(r.z);
  Indices inputs;
  for (Index at = 0; at < sums.window * d; at += d)
    for (Index j = after_u - channels_of(r.u); j < after_u; ++j) inputs.push_back(at + j);
  const Indices now = range((sums.window - 1) * d, sums.window * d);
  WindowShape centred;
  centred.about_means = true;
  const Mat cross = regression_products(sums, centred, inputs, now);
  const Vec explained =
      cross.cwiseProduct(solve_semidefinite(regression_products(sums, centred, inputs, inputs), cross))
          .colwise()
          .sum();
  const Vec variances = regression_products(sums, centred, now, now).diagonal();
  for (Index k = 0; k < d; ++k)
    if (const Index j = columns[k] - of.first; j >= 0 && j < of.count)
      if (explained[k] > std::max(variances[k] / 2, 2 * std::pow(gate.size[j], 2))) gate.limit[j] = HUGE_VAL;
  return gate;
}

/// A value that is far in both y and z, to the last digit, is a marker for missing.
bool shares_a_marker(const Statistics& s, const Columns& y, const Cleaning& y_gate, const Columns& z,
                     const Cleaning& z_gate) {
  for (const Vec* extremes : {&s.least, &s.greatest})
    for (Index j = 0; j < z.count; ++j)
      if (const double value = (*extremes)[z.first + j]; std::abs(value - z_gate.centre[j]) > z_gate.limit[j])
        if ((y.of(*extremes).array() == value && (y_gate.centre.array() - value).abs() > y_gate.limit.array())
                .any())
          return true;
  return false;
}

/// Fits to each half of the training data. Those with one set of repairs are made once.
class TrialFits {
 public:
  explicit TrialFits(Folds halves) : halves_(shared(std::move(halves))) {}

  /// The held-out R2 with these repairs, on the truth that this cleaning leaves.
  [[nodiscard]] double r2(const Training& t, const CleaningPtr& truth) {
    const double mean = mean_of_known(as_vec(scores(t, truth).r2()));
    return std::isnan(mean) ? -HUGE_VAL : mean;
  }

  /// What the second set of repairs adds to the first one's R2.
  [[nodiscard]] double gain(const Training& from, const Training& to) {
    const CleaningPtr truth = to.has_z() ? to.repairs.z : to.repairs.y;
    return r2(to, truth) - r2(from, truth);
  }

  /// By channel of z: the share of its far values' squares that the filter explains. They are about the mean
  /// of all values, since a fit that has merely learned that mean explains nothing.
  [[nodiscard]] Vec explained(const Training& t, const CleaningPtr& gate) {
    const ScoreSums all = scores(t, nullptr);
    const ScoreSums rest = scores(t, gate);
    const auto squares = [&](const ScoreSums& s) -> Vec {
      return s.count.array() *
             (s.variance(s.truth).array() + (s.mean(s.truth) - all.mean(all.truth)).array().square());
    };
    return 1 - (all.errors - rest.errors).array() / (squares(all) - squares(rest)).array();
  }

  /// Of z's filter or, without z, of y's prediction. They are of no rows if a half could not be fitted.
  const ScoreSums& scores(const Training& t, const CleaningPtr& truth) {
    const auto [found, is_new] = tried_.try_emplace({t.repairs.y, t.repairs.z, t.options.standardize});
    std::vector<Model>& models = found->second.models;
    if (is_new) {
      std::vector<Fit> batch{t.without(halves_, 0), t.without(halves_, 1)};

      fit_batch(batch, Goal::filter);
      for (Fit& fit : batch) attempt(fit, [&](Fit&) { models.push_back(validated(assemble(fit))); });
    }
    const auto [sums, unscored] =
        found->second.scores.try_emplace(truth, channels_of(t.has_z() ? t.recording().z : t.recording().y));
    for (Index half = 0; half < 2 && unscored && models.size() == 2; ++half) {
      EstimatesRequest request =
          scoring(t, models[half], t.has_z() ? Decoder::filter : Decoder::predict_y, (*halves_)[half]);
      request.truth_cleaning = truth;
      sums->second.merge(score_each(t.run, {request})[0].scores);
    }
    return sums->second;
  }

 private:
  struct Tried {
    std::vector<Model> models;
    std::map<CleaningPtr, ScoreSums> scores;  // by truth
  };

  std::shared_ptr<Folds> halves_;
  std::map<std::tuple<CleaningPtr, CleaningPtr, bool>, Tried> tried_;
};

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

Indices where(const Eigen::Array<bool, Eigen::Dynamic, 1>& chosen) {
  Indices found;
  for (Index j = 0; j < chosen.size(); ++j)
    if (chosen[j]) found.push_back(j);
  return found;
}

/// From the statistics before and after a gate.
void note_gated(std::vector<Repair>& done, const Statistics& before, const Statistics& after,
                const Columns& columns) {
  const Vec taken = columns.of(before.count - after.count);
  Repair repair{"far values", columns.name, where(taken.array() > 0), {}, {}, ""};
  std::vector<std::string> places;
  const Indices& gated = columns.first == 0 ? after.y_gated : after.z_gated;
  for (std::size_t k = 0; k < gated.size(); k += 2) {
    repair.trials.push_back(gated[k]);
    repair.rows.push_back(gated[k + 1]);
    places.push_back(
        text(gated[k + 1], columns.signal.trials.size() > 1 ? text(" of trial ", gated[k]) : ""));
  }
  repair.text = text(counted(Index(taken.sum()), "far value"), " of ", columns.name,
                     " counted as missing, in ", channels_named(columns.signal.names, repair.channels),
                     " at ", places.size() > 1 ? "rows " : "row ", listed(places));
  if (!places.empty()) done.push_back(std::move(repair));
}

/// Decides on the gates that the statistics propose.
void gate_far_values(Training& t, const FirstPass& pass, TrialFits& trials) {
  const Statistics& s = pass.statistics;
  const Columns y(t.recording(), "y"), z(t.recording(), "z");
  const Cleaning usual_y = sparing_responses(gate_for(s, y.first, y.count), pass, t.recording(), y);
  Cleaning usual_z = sparing_responses(gate_for(s, z.first, z.count), pass, t.recording(), z);
  const CleaningPtr y_gate = for_training(usual_y, t, s, y);
  CleaningPtr z_gate = for_training(usual_z, t, s, z);
  if (y_gate && shares_a_marker(s, y, usual_y, z, usual_z)) {
    t.repairs = {y_gate, z_gate, nullptr, {}};
    return;
  }
  // Artefacts in y could hide that it explains z's events, so it is tried with and without its gate.
  for (int gated = 0; gated <= int(y_gate != nullptr) && z_gate; ++gated) {
    t.repairs.y = gated ? y_gate : nullptr;
    usual_z.limit = (trials.explained(t, z_gate).array() > kExplained).select(HUGE_VAL, usual_z.limit);
    z_gate = proposed({usual_z.centre, z_gate->size, usual_z.limit}, s, z);
  }
  // Where y does not explain the rest of a channel either, nothing shows that a lasting event is an artefact.
  if ((t.repairs.z = z_gate)) {
    const Eigen::ArrayXd r2 = as_vec(trials.scores(t, z_gate).r2());
    if ((reach_of(s, z, usual_z).array() > usual_z.limit.array() && !(r2 > kExplained)).any())
      t.repairs.z = shared(usual_z);
  }
  t.repairs.y = nullptr;
  if (!y_gate) return;
  const CleaningPtr truth = t.has_z() ? t.repairs.z : y_gate;
  const double as_they_are = trials.r2(t, truth);
  t.repairs.y = y_gate;
  const double gated = trials.r2(t, truth);
  // Values that are kFar times further still must earn their place, where others need only do no harm.
  const bool gross = (reach_of(s, y, usual_y).array() > kFar * usual_y.limit.array()).any();
  if (gross ? as_they_are > std::max(gated, 0.0) + kExplained : as_they_are > gated - kLeastGain)
    t.repairs.y = nullptr;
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
  TrialFits trials(Folds(excerpt(labelled, samples, kDriftStretches), 2));
  Cleaning followed = t.repairs.y ? *t.repairs.y : Cleaning();
  Index chosen = 0;
  for (Index window : kMeanWindows) {
    followed.mean_window = window;
    Training with = t;
    with.repairs.y = shared(followed);
    const double gain = trials.gain(t, with);
    // Past the best window, a shorter one only takes off more of what z needs.
    if (chosen > 0 && gain < -kLeastGain) break;
    if (!(gain > (chosen > 0 ? 0 : kLeastGainFromDrift))) continue;
    t = std::move(with);
    chosen = window;
  }
  return chosen;
}

}  // namespace

void repair(Fit& fit, FirstPass& pass, bool own_orders) {
  const Columns y(fit.recording(), "y"), z(fit.recording(), "z");
  const Statistics& s = pass.statistics;
  TrialFits trials(Folds(fit.run, fit.trials, 2));
  Training t = for_trials(fit, own_orders);
  std::vector<Repair> done;
  Cleaning gate = gate_for(s, y.first, y.count);
  // A pulse in u causes far values that are real, and that a fit to the other half has never seen.
  const Eigen::ArrayXd reach = (s.greatest - s.mean).cwiseMax(s.mean - s.least);
  const Eigen::Array<bool, Eigen::Dynamic, 1> pulsed =
      reach.square() * s.count.array() > kPulse * kPulse * s.squares.array();
  if (!pulsed.segment(y.count, z.first - y.count).any()) gate_far_values(t, pass, trials);
  if (t.repairs.y || t.repairs.z) {
    const Statistics before = s;
    fit.repairs = t.repairs;
    pass = first_pass(fit);
    for (const Columns& columns : {y, z}) note_gated(done, before, s, columns);
  }
  // Decoders leave room for the events that were kept, but not for such values as training took out.
  const Eigen::ArrayXd kept = reach_of(s, y, gate);
  gate.limit = (kept > (t.repairs.y ? 1 : 4 / kFar) * gate.limit.array()).select(kFar / 4 * kept, gate.limit);

  Training weighed = t;
  weighed.options.standardize = true;
  if (may_standardize(s, fit.recording(), t.options) && trials.gain(t, weighed) > kLeastGain) {
    t.options.standardize = fit.options.standardize = true;
    done.push_back({"units", "", {}, {}, {}, "the channels were weighed equally, and not by their units"});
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

  fit.repairs = {t.repairs.y, t.repairs.z, shared(gate), std::move(done)};
  if (gate.mean_window > 0) pass = first_pass(fit);
}

std::function<bool(const Statistics&)> tries_repairs(const Recording& r, const FitOptions& options) {
  return [&r, options](const Statistics& s) {
    const auto has_far_values = [&](const Columns& of) {
      return proposed(gate_for(s, of.first, of.count), s, of);
    };
    return options.repair &&
           (has_far_values({r, "y"}) || has_far_values({r, "z"}) || may_standardize(s, r, options));
  };
}

}  // namespace psidx
