// Cross-validation folds, and a runner that sums each fold once.
#pragma once

#include "passes/runner.hpp"

namespace psidx {

using Folds = std::vector<Slices>;

/// Runs of whole trials if there are enough of them, and otherwise contiguous blocks, of about equal size.
[[nodiscard]] Folds split_folds(const Slices& trials, Index count);

/// All folds but one, as separate trials.
[[nodiscard]] Slices training_folds(const Folds& folds, Index left_out);

/// The sum of every fold's matrix, or lagged sums, but one. A negative `left_out` leaves out none.
template <class Sums>
[[nodiscard]] Sums sum_of_others(const std::vector<Sums>& by_fold, Index left_out) {
  const Index first = left_out == 0 ? 1 : 0;
  Sums all = by_fold[first];
  for (Index fold = first + 1; fold < size_of(by_fold); ++fold) {
    if (fold == left_out) continue;
    if constexpr (std::is_same_v<Sums, Mat>)
      all += by_fold[fold];
    else
      all.merge(by_fold[fold]);
  }
  return all;
}

/// Keeps, by fold, the results of the passes that depend on no model. Training sets differ in their means, so
/// lagged sums are merged about a common centre and then moved to the one asked for.
class FoldSums {
 public:
  /// The folds must outlive this.
  FoldSums(const Folds& folds, Runner run) : folds_(folds), run_(std::move(run)) {}

  /// For the passes of a fit to training_folds(folds, left_out). This must outlive it.
  [[nodiscard]] Runner runner(Index left_out);

 private:
  template <class Kind>
  struct Kept {
    Kind pass;
    std::map<Index, typename Kind::Result> by_fold;
  };

  template <class Kind>
  [[nodiscard]] typename Kind::Result merged(std::vector<Kept<Kind>>& kept, const Kind& pass, Index left_out);

  const Folds& folds_;
  Runner run_;
  std::vector<Kept<TogetherPass>> surveys_;
  std::vector<Kept<LaggedSumsPass>> lagged_sums_;
};

}  // namespace psidx
