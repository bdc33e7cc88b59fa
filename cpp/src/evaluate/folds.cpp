#include "evaluate/folds.hpp"

#include <algorithm>
#include <optional>

#include "base/errors.hpp"

namespace psidx {
namespace {

/// Sample positions, counted through all trials, at which the folds begin; and then the total.
Indices fold_starts(const Indices& lengths, Index count) {
  const Index samples = total(lengths);
  Indices ends{0};
  for (Index n : lengths)
    if (n > 0) ends.push_back(ends.back() + n);
  const Index trials = size_of(ends) - 1;
  Indices starts;
  for (Index fold = 0, trial = -1; fold <= count; ++fold) {
    const Index ideal = fold * (samples / count) + std::min(fold, samples % count);
    if (trials >= count) {
      // The nearest end of a trial that leaves a trial for every fold.
      ++trial;
      while (trial < trials - (count - fold) && ends[trial + 1] - ideal < ideal - ends[trial]) ++trial;
    }
    starts.push_back(trials >= count ? ends[trial] : ideal);
  }
  return starts;
}

bool same_columns(const Reading& a, const Reading& b) {
  return a.window == b.window && a.y_channels == b.y_channels && a.u_channels == b.u_channels &&
         a.z_channels == b.z_channels;
}

/// The lagged sums in either kind of pass that is kept, and in its result. A survey has them first.
const Reading& lagged(const LaggedSumsPass& pass) { return pass.reading; }
const Reading& lagged(const TogetherPass& pass) { return std::get<LaggedSumsPass>(pass.members[0]).reading; }
LaggedSums& lagged(WindowSums& result) { return result.sums; }
LaggedSums& lagged(Summaries& result) { return std::get<WindowSums>(result.of_members[0]).sums; }

void move_to(LaggedSumsPass& pass, const Slices& trials) { pass.reading = over(pass.reading, trials); }
void move_to(TogetherPass& pass, const Slices& trials) { pass.set_layout(over(pass.reading, trials).layout); }

}  // namespace

Folds split_folds(const Slices& trials, Index count) {
  const Indices lengths = lengths_of(trials);
  if (count < 2 || count > total(lengths) / 2)
    refuse("folds is ", count, ", but must be from 2 to half of the ", total(lengths), " samples");
  const Indices starts = fold_starts(lengths, count);
  Folds folds(count);
  Index offset = 0;
  for (const Slice& trial : trials) {
    for (Index fold = 0; fold < count; ++fold) {
      const Index begin = std::max<Index>(starts[fold] - offset, 0);
      const Index end = std::min(starts[fold + 1] - offset, trial.length());
      if (begin < end) folds[fold].push_back({trial.trial, trial.begin + begin, trial.begin + end});
    }
    offset += trial.length();
  }
  return folds;
}

Slices training_folds(const Folds& folds, Index left_out) {
  Slices joined;
  for (Index fold = 0; fold < size_of(folds); ++fold)
    if (fold != left_out) joined.insert(joined.end(), folds[fold].begin(), folds[fold].end());
  return joined;
}

template <class Kind>
typename Kind::Result FoldSums::merged(std::vector<Kept<Kind>>& kept, const Kind& pass, Index left_out) {
  auto entry = std::find_if(kept.begin(), kept.end(),
                            [&](const Kept<Kind>& k) { return same_columns(lagged(k.pass), lagged(pass)); });
  if (entry == kept.end()) entry = kept.insert(entry, {pass, {}});
  std::optional<typename Kind::Result> all;
  for (Index fold = 0; fold < size_of(folds_); ++fold) {
    if (fold == left_out) continue;
    if (!entry->by_fold.count(fold)) {
      Kind own = entry->pass;
      move_to(own, folds_[fold]);
      entry->by_fold[fold] = run_(std::move(own));
    }
    if (all)
      all->merge(entry->by_fold[fold]);
    else
      all = entry->by_fold[fold];
  }
  lagged(*all).recentre(lagged(pass).centre - lagged(entry->pass).centre);
  return *std::move(all);
}

Runner FoldSums::runner(Index left_out) {
  return Runner([this, left_out](const Pass& pass, bool) -> Summary {
    if (const auto* survey = std::get_if<TogetherPass>(&pass)) return merged(surveys_, *survey, left_out);
    const auto* lags = std::get_if<LaggedSumsPass>(&pass);
    if (!lags || lags->reading.use_holes || lags->recursions.forward) return run_.run(pass);
    return merged(lagged_sums_, *lags, left_out);
  });
}

}  // namespace psidx
