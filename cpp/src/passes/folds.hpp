// A recording's folds, and the one cache of what fits to them share.
#pragma once

#include "passes/runner.hpp"

namespace psidx {

class Folds {
 public:
  static constexpr Index kNone = -1;

  /// One fold of all these trials.
  explicit Folds(Slices trials) : folds_{std::move(trials)} {}
  /// Runs of whole trials if there are enough, of like lengths, and otherwise contiguous blocks, of about
  /// equal size.
  Folds(const Slices& trials, Index count);
  /// The same, or as near to that as the parts of a summary allow, where the runner has nothing else.
  Folds(const Runner& run, const Slices& trials, Index count);

  [[nodiscard]] Index size() const { return size_of(folds_); }
  [[nodiscard]] const Slices& operator[](Index fold) const { return folds_[fold]; }
  /// The other folds, as separate trials.
  [[nodiscard]] Slices without(Index left_out) const;

  /// The first part of each fold, with about this many samples in all.
  [[nodiscard]] Folds shortened(Index samples) const;

  /// Runs each request over the folds but the one that it leaves out, with one read of each fold for them
  /// all. What depends on no model is summed once for each fold, and kept.
  [[nodiscard]] Results run(const Runner& runner, const Pass& requests, const Indices& left_out);

 private:
  struct Kept {
    std::shared_ptr<Request> request;
    Results by_fold;  // null where it has not been run
  };

  /// Null for a request that is never shared.
  [[nodiscard]] std::shared_ptr<Kept> kept_for(const std::shared_ptr<Request>& request);

  std::vector<Slices> folds_;
  std::vector<std::shared_ptr<Kept>> kept_;  // the latest used is last
};

/// Of these folds' matrices.
[[nodiscard]] Mat sum_of(const std::vector<Mat>& by_fold, const Indices& folds);

}  // namespace psidx
