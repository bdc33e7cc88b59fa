#include "evaluate/folds.hpp"

#include <algorithm>

#include "base/errors.hpp"

namespace psidx {
namespace {

constexpr Signal Recording::* kSignals[] = {&Recording::y, &Recording::z, &Recording::u};

void append(Recording& to, const Recording& from, Index trial, Index begin, Index end) {
  for (auto signal : kSignals) {
    if ((from.*signal).trials.empty()) continue;
    (to.*signal).trials.push_back((from.*signal).trials[trial].slice(begin, end));
    (to.*signal).names = (from.*signal).names;
  }
}

/// Sample positions, counted through all trials, at which the folds begin; and then the total.
Indices fold_starts(const Indices& lengths, Index count) {
  const Index samples = total(lengths);
  Indices ends{0}, starts;
  for (Index n : lengths)
    if (n > 0) ends.push_back(ends.back() + n);
  const Index trials = size_of(ends) - 1;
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

bool same_sums(const Pass& a, const Pass& b) {
  return a.kind == b.kind && a.window == b.window && a.y_channels == b.y_channels &&
         a.u_channels == b.u_channels && a.z_channels == b.z_channels;
}

}  // namespace

std::vector<Recording> split_folds(const Recording& recording, Index count) {
  const Indices lengths = lengths_of(recording.y);
  if (count < 2 || count > total(lengths) / 2)
    refuse("folds is ", count, ", but must be from 2 to half of the ", total(lengths), " samples");
  const Indices starts = fold_starts(lengths, count);
  std::vector<Recording> folds(count);
  for (Index trial = 0, offset = 0; trial < size_of(lengths); offset += lengths[trial++])
    for (Index fold = 0; fold < count; ++fold) {
      const Index begin = std::max<Index>(starts[fold] - offset, 0),
                  end = std::min(starts[fold + 1] - offset, lengths[trial]);
      if (begin < end) append(folds[fold], recording, trial, begin, end);
    }
  return folds;
}

Recording join_folds(const std::vector<Recording>& folds, Index left_out) {
  Recording joined;
  for (Index fold = 0; fold < size_of(folds); ++fold)
    for (Index trial = 0; fold != left_out && trial < size_of(folds[fold].y.trials); ++trial)
      append(joined, folds[fold], trial, 0, folds[fold].y.trials[trial].samples);
  return joined;
}

Runner FoldSums::runner(const Recording& training, Index left_out) {
  return [this, left_out, direct = local_runner(training, execution_)](const Pass& pass) {
    const bool plain_moments = pass.kind == Pass::Kind::moments && !pass.tolerant && !pass.forward.model;
    return plain_moments || pass.kind == Pass::Kind::statistics ? merged(pass, left_out) : direct(pass);
  };
}

Summary FoldSums::merged(const Pass& pass, Index left_out) {
  auto entry =
      std::find_if(entries_.begin(), entries_.end(), [&](const Entry& e) { return same_sums(e.pass, pass); });
  if (entry == entries_.end()) entry = entries_.insert(entry, {pass, {}});
  Summary all;
  for (Index fold = 0; fold < size_of(folds_); ++fold) {
    if (fold == left_out) continue;
    if (!entry->by_fold.count(fold)) {
      Pass own = entry->pass;
      own.layout = Layout(lengths_of(folds_[fold].y), pass.layout.rows, pass.layout.halo);
      entry->by_fold[fold] = local_runner(folds_[fold], execution_)(own);
    }
    all.merge(Summary(entry->by_fold[fold]));
  }
  if (pass.kind == Pass::Kind::moments) all.moments.recentre(pass.centre - entry->pass.centre);
  return all;
}

}  // namespace psidx
