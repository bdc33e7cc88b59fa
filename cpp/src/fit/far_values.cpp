// Whether values that are far from their channel's centre are artefacts, and so count as missing.
#include "fit/repairs.hpp"
#include "linalg/triangular.hpp"

namespace psidx {
namespace {

/// The share of z's far values that y must explain, and the R2 that counts as a clear gain.
constexpr double kExplained = 0.05;
/// The share of the rows that bursts may fill, and the rows that show where a recording ends.
constexpr double kMostInBursts = 1.0 / 16;
constexpr Index kLastRows = 32;

/// How far each channel's values reach from the gate's centre.
Vec reach_of(const Statistics& s, const Columns& columns, const Cleaning& gate) {
  return (columns.of(s.greatest) - gate.centre).cwiseMax(gate.centre - columns.of(s.least));
}

/// Null unless the gate would take a value.
CleaningPtr proposed(const Cleaning& gate, const Statistics& s, const Columns& columns) {
  return (reach_of(s, columns, gate).array() > gate.limit.array()).any() ? shared(gate) : nullptr;
}

/// Whether the gate would believe a burst. What may be a new level is none: far values that fill many rows,
/// or with which the recording ends on one side of the gate.
bool has_bursts(const CleaningPtr& gate, const Training& t, const Statistics& s, const Columns& of) {
  if (!gate) return false;
  const Mat deviations = s.sample.middleCols(of.first, of.count).rowwise() - gate->centre.transpose();
  const Mat in_limits = scaled(deviations, {}, gate->limit.cwiseInverse()).cwiseAbs();
  if ((in_limits.array() > 1).rowwise().any().cast<double>().mean() > kMostInBursts) return false;

  Reading reading = reading_of_all(t);
  const Index samples = samples_in(t.trials);
  const Slices last = t.run.at_hand(part_of(t.trials, std::max<Index>(0, samples - kLastRows), samples));
  const Statistics end = t.run(StatisticsRequest(reading.over(last)));
  const Vec nearest = (of.of(end.least) - gate->centre).cwiseMax(gate->centre - of.of(end.greatest));
  if ((nearest.array() > gate->limit.array() && of.of(end.count).array() > 0).any()) return false;
  (of.first == 0 ? reading.y_cleaning : reading.z_cleaning) = gate;
  return proposed(*gate, t.run(StatisticsRequest(reading)), of) != nullptr;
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
  const double by_chance = double(inputs.size()) / double(sums.count);
  for (Index k = 0; k < d; ++k)
    if (const Index j = columns[k] - of.first; j >= 0 && j < of.count)
      if (explained[k] - by_chance * variances[k] > std::max(variances[k] / 2, 2 * std::pow(gate.size[j], 2)))
        gate.limit[j] = HUGE_VAL;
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
  const CleaningPtr y_gate = proposed(usual_y, s, y);
  CleaningPtr z_gate = proposed(usual_z, s, z);
  if (y_gate && shares_a_marker(s, y, usual_y, z, usual_z)) {
    t.repairs = {y_gate, z_gate, nullptr, {}};
    return;
  }
  // What lasts in both y and z is an event, even where no linear model explains it.
  const bool in_y = has_bursts(y_gate, t, s, y), in_z = has_bursts(z_gate, t, s, z);
  // Artefacts in y could hide that it explains z's events, so it is tried with and without its gate.
  for (int gated = 0; gated <= int(y_gate != nullptr) && z_gate; ++gated) {
    t.repairs.y = gated ? y_gate : nullptr;
    usual_z.limit =
        (trials.explained(t, nullptr, z_gate).array() > kExplained).select(HUGE_VAL, usual_z.limit);
    z_gate = proposed(usual_z, s, z);
  }
  t.repairs.z = z_gate;
  if (z_gate && in_z && !in_y) {
    const CleaningPtr fixed = shared(with_fixed_limits(usual_z));
    // A burst in z is an artefact only if y does not explain it, but does explain the rest of its channel.
    const Eigen::ArrayXd of_bursts = trials.explained(t, z_gate, fixed);
    t.repairs.z = fixed;
    const Eigen::ArrayXd of_rest = as_vec(trials.scores(t, fixed).r2());
    if ((of_bursts.isFinite() && (of_bursts > kExplained || !(of_rest > kExplained))).any())
      t.repairs.z = z_gate;
  }
  t.repairs.y = nullptr;
  if (!y_gate) return;

  const auto r2_with = [&](const CleaningPtr& gate) {
    t.repairs.y = gate;
    return trials.r2(t, t.has_z() ? t.repairs.z : y_gate);
  };
  const double as_they_are = r2_with(nullptr), gated = r2_with(y_gate);
  // Values that are kFar times further still must earn their place, where others need only do no harm.
  const bool gross = (reach_of(s, y, usual_y).array() > kFar * usual_y.limit.array()).any();
  const bool kept =
      gross ? as_they_are > std::max(gated, 0.0) + kExplained : as_they_are > gated - kLeastGain;

  const CleaningPtr fixed = shared(with_fixed_limits(usual_y));
  const bool fixed_gains = in_y && !in_z && r2_with(fixed) > std::max(as_they_are, gated) + kExplained;
  t.repairs.y = fixed_gains ? fixed : kept ? nullptr : y_gate;
}

}  // namespace

bool has_far_values(const Statistics& s, const Columns& columns) {
  return proposed(gate_for(s, columns.first, columns.count), s, columns) != nullptr;
}

Cleaning repair_far_values(Fit& fit, Training& t, FirstPass& pass, TrialFits& trials) {
  const Columns y(fit.recording(), "y"), z(fit.recording(), "z");
  const Statistics& s = pass.statistics;
  Cleaning gate = gate_for(s, y.first, y.count);
  // A pulse in u causes far values that are real, and that a fit to the other half has never seen.
  const Eigen::ArrayXd reach = (s.greatest - s.mean).cwiseMax(s.mean - s.least);
  const Eigen::Array<bool, Eigen::Dynamic, 1> pulsed =
      reach.square() * s.count.array() > kFar * kFar * s.squares.array();
  if (!pulsed.segment(y.count, z.first - y.count).any()) gate_far_values(t, pass, trials);
  const Eigen::ArrayXd furthest = reach_of(s, y, gate);
  if (t.repairs.y || t.repairs.z) {
    const Statistics before = s;
    fit.repairs = t.repairs;
    pass = first_pass(fit);
    for (const Columns& columns : {y, z}) note_gated(fit.repairs.done, before, s, columns);
  }
  // Decoders leave room for the events that were kept, but not for values of the size that training took out.
  const Eigen::ArrayXd kept = reach_of(s, y, gate), room = kFar / 4 * kept;
  const Eigen::ArrayXd limit = gate.limit;
  gate.limit = limit.max((furthest > limit && kept <= limit).select(room.min(furthest / 4), room));
  return t.repairs.y && has_fixed_limits(*t.repairs.y) ? with_fixed_limits(gate) : gate;
}

}  // namespace psidx
