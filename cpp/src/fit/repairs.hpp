// Repairs. The first pass proposes them, and trial fits decide: each half of the data is decoded by a filter
// that was fitted to the other. Ordinary data propose nothing, and so cost nothing.
//
//   Seen                              Repair                      Made if
//   far values in z                   they are missing            neither y nor u explains them
//   far values in y                   they are missing            the held-out R2 rises
//   channels of unlike sizes          they are standardised       the same
//   drift in y that z does not share  a running mean is removed   the same, unless the last fifth loses much
#pragma once

#include "fit/fit.hpp"
#include "model/decode.hpp"

namespace psidx {

/// The held-out R2 that a repair must gain.
constexpr double kLeastGain = 0.01;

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

inline Indices where(const Eigen::Array<bool, Eigen::Dynamic, 1>& chosen) {
  Indices found;
  for (Index j = 0; j < chosen.size(); ++j)
    if (chosen[j]) found.push_back(j);
  return found;
}

/// Fits that leave out each fold from the `first` on. Those with one set of repairs are made once.
class TrialFits {
 public:
  explicit TrialFits(Folds folds, Index first = 0) : folds_(shared(std::move(folds))), first_(first) {}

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

  /// By channel of z: the share that the filter explains of the squares which the gate takes, and a `wider`
  /// one leaves. They are about the mean of all values, since a fit that has merely learned that explains
  /// nothing.
  [[nodiscard]] Vec explained(const Training& t, const CleaningPtr& wider, const CleaningPtr& gate) {
    const ScoreSums all = scores(t, wider);
    const ScoreSums rest = scores(t, gate);
    const auto squares = [&](const ScoreSums& s) -> Vec {
      return s.count.array() *
             (s.variance(s.truth).array() + (s.mean(s.truth) - all.mean(all.truth)).array().square());
    };
    return 1 - (all.errors - rest.errors).array() / (squares(all) - squares(rest)).array();
  }

  /// Of z's filter or, without z, of y's prediction. They are of no rows if a fit was refused.
  const ScoreSums& scores(const Training& t, const CleaningPtr& truth) {
    const auto [found, is_new] = tried_.try_emplace({t.repairs.y, t.repairs.z, t.options.standardize});
    std::vector<Model>& models = found->second.models;
    if (is_new) {
      std::vector<Fit> batch;
      for (Index fold = first_; fold < folds_->size(); ++fold) batch.emplace_back(t.without(folds_, fold));
      fit_batch(batch, Goal::filter);
      for (Fit& fit : batch) attempt(fit, [&](Fit&) { models.push_back(validated(assemble(fit))); });
    }
    const auto [sums, unscored] =
        found->second.scores.try_emplace(truth, channels_of(t.has_z() ? t.recording().z : t.recording().y));
    if (!unscored || first_ + size_of(models) < folds_->size()) return sums->second;
    for (Index fold = first_; fold < folds_->size(); ++fold) {
      EstimatesRequest request = scoring(t, models[fold - first_],
                                         t.has_z() ? Decoder::filter : Decoder::predict_y, (*folds_)[fold]);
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

  std::shared_ptr<Folds> folds_;
  Index first_;
  std::map<std::tuple<CleaningPtr, CleaningPtr, bool>, Tried> tried_;
};

// far_values.cpp

[[nodiscard]] bool has_far_values(const Statistics& s, const Columns& columns);
/// Gives the fit and its trial fits `t` their gates, and leaves the first pass that of the gated data.
/// Returns the decoders' gate.
[[nodiscard]] Cleaning repair_far_values(Fit& fit, Training& t, FirstPass& pass, TrialFits& trials);

}  // namespace psidx
