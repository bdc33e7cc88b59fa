// Repairs. The first pass proposes them, and trial fits decide: each half of the data is decoded by a filter
// that was fitted to the other. Ordinary data propose nothing, and so cost nothing.
//
//   Seen                              Repair                      Made if
//   far values in z                   they are missing            y does not explain them
//   far values in y                   they are missing            the held-out R2 rises
//   channels of unlike sizes          they are standardised       the same
//   drift in y that z does not share  a running mean is removed   the same
#include <utility>

#include "fit/fit.hpp"
#include "model/decode.hpp"

namespace psidx {
namespace {

/// The held-out R2 that a repair must gain, and the share of z's far values that y must explain.
constexpr double kLeastGain = 0.01;
constexpr double kExplained = 0.05;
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

/// A fit to each half of the training data.
class TrialFits {
 public:
  TrialFits(const Training& t, const std::shared_ptr<Folds>& halves) : run_(t.run), halves_(halves) {
    std::vector<Fit> batch{t.without(halves, 0), t.without(halves, 1)};
    for (Fit& fit : batch) fit.repairs.in_decoding = t.repairs.y;
    fit_batch(batch, Goal::filter);
    for (Fit& fit : batch) attempt(fit, [&](Fit&) { models_.push_back(validated(assemble(fit))); });
  }

  /// Of z's filter or, without z, of y's prediction, on the truth that this cleaning leaves. If a half could
  /// not be fitted, the errors are infinite.
  [[nodiscard]] ScoreSums scores(const CleaningPtr& truth) const {
    const bool has_z = run_.recording().has_z();
    ScoreSums sums(channels_of(has_z ? run_.recording().z : run_.recording().y));
    for (Index half = 0; half < 2 && models_.size() == 2; ++half) {
      EstimatesRequest request = decoding(models_[half], has_z ? Decoder::filter : Decoder::predict_y,
                                          (*halves_)[half], {1, {}, run_.execution()});
      request.truth_cleaning = truth;
      sums.merge(score_each(run_, {request})[0].scores);
    }
    return sums;
  }

  [[nodiscard]] double r2(const CleaningPtr& truth) const {
    const double mean = mean_of_known(as_vec(scores(truth).r2()));
    return std::isnan(mean) ? -HUGE_VAL : mean;
  }

  /// By channel of z: the share of its far values' squares that the filter explains.
  [[nodiscard]] Vec explained(const CleaningPtr& gate) const {
    const ScoreSums all = scores(nullptr);
    const ScoreSums rest = scores(gate);
    const auto squares = [&](const ScoreSums& s) -> Vec {
      return s.count.array() *
             (s.variance(s.truth).array() + (s.mean(s.truth) - rest.mean(rest.truth)).array().square());
    };
    return 1 - (all.errors - rest.errors).array() / (squares(all) - squares(rest)).array();
  }

 private:
  Runner run_;
  std::shared_ptr<Folds> halves_;
  std::vector<Model> models_;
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
void gate_far_values(Training& t, const Statistics& s, const Cleaning& usual_y,
                     const std::shared_ptr<Folds>& halves) {
  const Columns y(t.recording(), "y"), z(t.recording(), "z");
  const CleaningPtr y_gate = proposed(usual_y, s, y);
  Cleaning z_gate = gate_for(s, z.first, z.count);
  if (y_gate && shares_a_marker(s, y, *y_gate, z, z_gate)) {
    t.repairs.y = y_gate;
    t.repairs.z = shared(z_gate);
    return;
  }
  // Artefacts in y could hide that it explains z's events, so it is tried with and without its gate.
  for (int gated = 0; gated <= int(y_gate != nullptr) && proposed(z_gate, s, z); ++gated) {
    t.repairs.y = gated ? y_gate : nullptr;
    const Vec explained = TrialFits(t, halves).explained(shared(z_gate));
    z_gate.limit = (explained.array() > kExplained).select(HUGE_VAL, z_gate.limit);
  }
  t.repairs.z = proposed(z_gate, s, z);
  t.repairs.y = nullptr;
  if (!y_gate) return;
  const CleaningPtr truth = t.has_z() ? t.repairs.z : y_gate;
  const double as_they_are = TrialFits(t, halves).r2(truth);
  t.repairs.y = y_gate;
  const double gated = TrialFits(t, halves).r2(truth);
  // Values that are kFar times further still must earn their place, where others need only do no harm.
  const bool gross = (reach_of(s, y, usual_y).array() > kFar * usual_y.limit.array()).any();
  if (gross ? as_they_are > std::max(gated, 0.0) + kExplained : as_they_are > gated - kLeastGain)
    t.repairs.y = nullptr;
}

/// Keeps the change in `t` if it raises the held-out R2 by over `margin`, and returns by how much it does.
/// `r2` caches that of `t`.
template <class Change>
double keep_if_better(Training& t, const std::shared_ptr<Folds>& halves, std::optional<double>& r2,
                      double margin, const Change& change) {
  const CleaningPtr truth = t.has_z() ? t.repairs.z : t.repairs.y;
  if (!r2) r2 = TrialFits(t, halves).r2(truth);
  Training changed = t;
  change(changed);
  const double found = TrialFits(changed, halves).r2(truth), before = *r2;
  if (found > before + margin) {
    r2 = found;
    t = std::move(changed);
  }
  return found - before;
}

/// Leaves the first pass that of the repaired data.
void repair(Fit& fit, FirstPass& pass, bool own_orders) {
  const Columns y(fit.recording(), "y"), z(fit.recording(), "z");
  const Statistics& s = pass.statistics;
  const auto halves = std::make_shared<Folds>(fit.run, fit.trials, 2);
  Training t = for_trials(fit, own_orders);
  std::vector<Repair> done;
  Cleaning gate = gate_for(s, y.first, y.count);
  // A pulse in u causes far values that are real, and that a fit to the other half has never seen.
  const Eigen::ArrayXd reach = (s.greatest - s.mean).cwiseMax(s.mean - s.least);
  const Eigen::Array<bool, Eigen::Dynamic, 1> pulsed =
      reach.square() * s.count.array() > kFar * kFar * s.squares.array();
  if (!pulsed.segment(y.count, z.first - y.count).any()) gate_far_values(t, s, gate, halves);
  if (t.repairs.y || t.repairs.z) {
    const Statistics before = s;
    fit.repairs = t.repairs;
    pass = first_pass(fit);
    for (const Columns& columns : {y, z}) note_gated(done, before, s, columns);
  }
  // Decoders leave room for the events that were kept.
  gate.limit = gate.limit.cwiseMax(kFar / 4 * reach_of(s, y, gate));

  std::optional<double> r2;
  const FitOptions& o = t.options;
  if (may_standardize(s, fit.recording(), o)) {
    keep_if_better(t, halves, r2, kLeastGain, [](Training& with) { with.options.standardize = true; });
    if (o.standardize)
      done.push_back({"units", "", {}, {}, {}, "the channels were weighed equally, and not by their units"});
  }
  if (t.has_z() && channels_of(t.recording().u) == 0 && samples_in(t.trials) >= kDriftSamples) {
    const Indices drifting =
        where(drift_shares(s, y).array() > std::max(kDriftShare, 5 * drift_shares(s, z).maxCoeff()));
    if (!drifting.empty() && !t.run.has_rows())
      refuse(
          "y drifts in ", channels_named(y.signal.names, drifting),
          ", and a summary cannot take a running mean off it; fit the recording itself, or turn repair off");
    for (Index window : kMeanWindows) {
      if (drifting.empty()) break;
      Cleaning followed = t.repairs.y ? *t.repairs.y : Cleaning();
      const double margin = std::exchange(followed.mean_window, window) > 0 ? 0 : kLeastGainFromDrift;
      const auto follow = [&](Training& with) { with.repairs.y = shared(followed); };
      // Once a window takes off what z needs, a shorter one takes more.
      if (keep_if_better(t, halves, r2, margin, follow) < -kLeastGain) break;
    }
    gate.mean_window = t.repairs.y ? t.repairs.y->mean_window : 0;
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
  fit.options.standardize = o.standardize;
  fit.repairs = {t.repairs.y, t.repairs.z, shared(gate), std::move(done)};
  if (gate.mean_window > 0) pass = first_pass(fit);
}

}  // namespace

std::function<bool(const Statistics&)> tries_repairs(const Recording& r, const FitOptions& options) {
  return [&r, options](const Statistics& s) {
    const auto has_far_values = [&](const Columns& of) {
      return proposed(gate_for(s, of.first, of.count), s, of);
    };
    return options.repair &&
           (has_far_values({r, "y"}) || has_far_values({r, "z"}) || may_standardize(s, r, options));
  };
}

void prepare(Fit& fit, bool own_orders) {
  validate(fit);
  FirstPass pass = first_pass(fit);
  if (std::exchange(fit.options.repair, false)) repair(fit, pass, own_orders);
  fit.hankel = sum_lags(fit, std::move(pass));
  if (fit.options.horizon) return;
  fit.options.horizon = measure_memory(fit, false).horizon;
  if (fit.options.horizon != kUsualHorizon) fit.hankel = sum_lags(fit, first_pass(fit));
}

}  // namespace psidx
