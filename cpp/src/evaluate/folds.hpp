// Cross-validation folds, and a runner that sums each fold once.
#pragma once

#include "passes/runner.hpp"

namespace psidx {

/// Runs of whole trials if there are enough of them, and otherwise contiguous blocks, of about equal size.
[[nodiscard]] std::vector<Recording> split_folds(const Recording& recording, Index count);

/// All folds but one, as separate trials.
[[nodiscard]] Recording join_folds(const std::vector<Recording>& folds, Index left_out);

/// The summaries that do not depend on a model, by fold. Training sets differ in their means, so moments are
/// merged about a common centre and then moved to the one asked for.
class FoldSums {
 public:
  FoldSums(const std::vector<Recording>& folds, const Execution& execution)
      : folds_(folds), execution_(execution) {}

  /// For `training`, which is join_folds(folds, left_out) and must outlive the runner, as must this.
  [[nodiscard]] Runner runner(const Recording& training, Index left_out);

 private:
  struct Entry {
    Pass pass;
    std::map<Index, Summary> by_fold;
  };
  [[nodiscard]] Summary merged(const Pass& pass, Index left_out);

  const std::vector<Recording>& folds_;
  const Execution& execution_;
  std::vector<Entry> entries_;
};

}  // namespace psidx
