#include "passes/folds.hpp"

#include <algorithm>

#include "base/errors.hpp"
#include "passes/summary.hpp"

namespace psidx {
namespace {

/// Enough for a fit's first pass, and for those that gaps add.
constexpr std::size_t kMostKept = 4;

/// Sample positions, counted through all trials, at which the folds begin; and then the total.
Indices fold_starts(const Slices& slices, Index count) {
  const Index samples = samples_in(slices);
  Indices ends{0};
  for (const Slice& slice : slices)
    if (slice.length() > 0) ends.push_back(ends.back() + slice.length());
  const Index trials = size_of(ends) - 1;
  Indices blocks, whole;
  bool even = trials >= count;
  for (Index fold = 0, trial = 0; fold <= count; ++fold, ++trial) {
    const Index ideal = blocks.emplace_back(fold * (samples / count) + std::min(fold, samples % count));
    if (!even) continue;
    // The nearest end of a trial that leaves a trial for every fold.
    while (trial < trials - (count - fold) && ends[trial + 1] - ideal < ideal - ends[trial]) ++trial;
    whole.push_back(ends[trial]);
    // No training set may have under half of its share.
    even = fold == 0 || 2 * count * (samples - (whole[fold] - whole[fold - 1])) >= (count - 1) * samples;
  }
  return even ? whole : blocks;
}

}  // namespace

Folds::Folds(const Slices& trials, Index count) {
  if (count < 2 || count > samples_in(trials) / 2)
    refuse("folds is ", count, ", but must be from 2 to half of the ", samples_in(trials), " samples");
  const Indices starts = fold_starts(trials, count);
  for (Index fold = 0; fold < count; ++fold)
    folds_.push_back(part_of(trials, starts[fold], starts[fold + 1]));
}

Folds::Folds(const Runner& run, const Slices& trials, Index count) : Folds(trials, count) {
  if (run.has_rows()) return;
  const std::vector<Part>& parts = run.summary()->parts;
  if (count > size_of(parts))
    refuse("folds is ", count, ", but the summary has only ", counted(size_of(parts), "part"));
  for (Index fold = 0, ideal = 0, part = 0; fold < count; ++fold, ++part) {
    const Index begin = parts[part].begin;
    ideal += samples_in(folds_[fold]);
    while (part + count - fold < size_of(parts) && parts[part + 1].end - ideal < ideal - parts[part].end)
      ++part;
    folds_[fold] = part_of(trials, begin, parts[part].end);
  }
}

Slices Folds::without(Index left_out) const {
  Slices joined;
  for (Index fold = 0; fold < size(); ++fold)
    if (fold != left_out) joined.insert(joined.end(), folds_[fold].begin(), folds_[fold].end());
  return joined;
}

Folds Folds::shortened(Index samples) const {
  Folds out(Slices{});
  out.folds_ = folds_;
  if (samples_in(without(kNone)) > samples)
    for (Slices& fold : out.folds_) fold = part_of(fold, 0, samples / size());
  return out;
}

std::shared_ptr<Folds::Kept> Folds::kept_for(const std::shared_ptr<Request>& request) {
  if (!request->served_by(*request)) return nullptr;
  const auto found = std::find_if(kept_.begin(), kept_.end(),
                                  [&](const auto& kept) { return request->served_by(*kept->request); });
  if (found != kept_.end())
    std::rotate(found, found + 1, kept_.end());
  else
    kept_.push_back(shared(Kept{request, Results(size())}));
  if (kept_.size() > kMostKept) kept_.erase(kept_.begin());
  return kept_.back();
}

Results Folds::run(const Runner& runner, const Pass& requests, const Indices& left_out) {
  if (size() == 1) return runner.run(requests);
  std::vector<std::shared_ptr<Kept>> kept;
  for (const auto& request : requests) kept.push_back(kept_for(request));
  Results totals(requests.size());
  // A summary serves a whole training set at the cost of one fold.
  std::vector<bool> served(requests.size());
  for (std::size_t k = 0; k < requests.size() && runner.summary(); ++k) {
    if (kept[k]) continue;
    requests[k]->reading = requests[k]->reading.over(without(left_out[k]));
    if ((served[k] = runner.summary_serves(*requests[k]))) totals[k] = from_summary(runner, requests[k]);
  }
  for (Index fold = 0; fold < size(); ++fold) {
    Pass pass;
    std::vector<ResultPtr*> destinations;
    for (std::size_t k = 0; k < requests.size(); ++k) {
      if (served[k] || left_out[k] == fold || (kept[k] && kept[k]->by_fold[fold])) continue;
      Reading& reading = pass.emplace_back(kept[k] ? kept[k]->request : requests[k])->reading;
      reading = reading.over(folds_[fold]);
      destinations.push_back(kept[k] ? &kept[k]->by_fold[fold] : &totals[k]);
    }
    const Results found = runner.run(pass);
    for (std::size_t k = 0; k < found.size(); ++k) merge_into(*destinations[k], found[k]);
    for (std::size_t k = 0; k < requests.size(); ++k)
      if (left_out[k] != fold && kept[k])
        merge_into(totals[k], totals[k] ? kept[k]->by_fold[fold] : kept[k]->by_fold[fold]->copy());
  }
  return totals;
}

Mat sum_of(const std::vector<Mat>& by_fold, const Indices& folds) {
  Mat all = zeros(by_fold[0].rows(), by_fold[0].cols());
  for (Index row = 0; row < all.rows(); ++row)  // which stays in the cache
    for (Index fold : folds) all.row(row) += by_fold[fold].row(row);
  return all;
}

}  // namespace psidx
