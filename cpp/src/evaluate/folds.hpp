// Cross-validation folds, and a runner that sums each fold once.
#pragma once

#include "passes/runner.hpp"

namespace psidx {

using Folds = std::vector<Slices>;

/// Runs of whole trials if there are enough of them, and otherwise contiguous blocks, of about equal size.
[[nodiscard]] Folds split_folds(const Slices& trials, Index count);

/// All folds but one, as separate trials.
[[nodiscard]] Slices training_folds(const Folds& folds, Index left_out);

/// Keeps, by fold, the results of the passes that depend on no model. Training sets differ in their means, so
/// lagged sums are merged about a common centre and then moved to the one asked for.
class FoldSums {
 public:
  /// The folds must outlive this.
  FoldSums(const Folds& folds, Runner run) : folds_(folds), run_(std::move(run)) {}

  /// For passes over training_folds(folds, left_out). This must outlive it.
  [[nodiscard]] Runner runner(Index left_out);

 private:
  template <class Kind>
  struct Kept {
    Kind pass;
    std::map<Index, typename Kind::Result> by_fold;
  };

  /// `centre` is set to that of the result.
  template <class Kind>
  [[nodiscard]] typename Kind::Result merged(std::vector<Kept<Kind>>& kept, const Kind& pass, Index left_out,
                                             Vec& centre);

  const Folds& folds_;
  Runner run_;
  std::vector<Kept<StatisticsPass>> statistics_;
  std::vector<Kept<LaggedSumsPass>> lagged_sums_;
};

}  // namespace psidx
