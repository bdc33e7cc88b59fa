// What is done to a signal's samples before anything else sees them. Each row depends on a bounded number of
// earlier ones, so chunks, threads and streams all give the same.
//
//   The gate          a value that is far from its channel's centre is missing. Unless they are fixed, the
//                     limits follow a level that most channels have kept for ten rows, so a change of scale
//                     is believed.
//   The running mean  of the last `mean_window` rows is taken off.
#pragma once

#include <cfloat>
#include <memory>

#include "linalg/dense.hpp"

namespace psidx {

/// By channel of the signal.
struct Cleaning {
  /// Empty if there is no gate. A channel's size is that of its ordinary deviations. One that is never gated
  /// has an infinite limit.
  Vec centre, size, limit;
  Index mean_window = 0;

  /// The earlier rows that a row depends on.
  [[nodiscard]] Index look_back() const;
  [[nodiscard]] bool may_change(const double* row) const {
    return mean_window > 0 || ((Vec::Map(row, limit.size()) - centre).array().abs() > limit.array()).any();
  }
};
using CleaningPtr = std::shared_ptr<const Cleaning>;  // null for none

/// With its running mean alone.
[[nodiscard]] inline Cleaning without_gate(Cleaning cleaning) {
  cleaning.limit.setConstant(HUGE_VAL);
  return cleaning;
}

/// So that a burst stays missing however long it lasts. No level is large next to these sizes.
[[nodiscard]] inline Cleaning with_fixed_limits(Cleaning cleaning) {
  cleaning.size.setConstant(DBL_MAX);
  return cleaning;
}
[[nodiscard]] inline bool has_fixed_limits(const Cleaning& c) { return (c.size.array() == DBL_MAX).any(); }

/// Cleans a trial's rows in order, without allocating.
class Cleaner {
 public:
  /// The cleaning must outlive this.
  Cleaner(const Cleaning& cleaning, Index channels);

  void reset();
  /// Returns whether the gate took a value.
  bool clean(double* row);
  /// What the next row will have taken off.
  [[nodiscard]] double running_mean(Index channel) const;
  /// From a file, so it checks them.
  void restore(const Vec& saved_last, const Vec& saved_levels, const Mat& saved_recent, Index saved_steps);

  /// The history. Both rings are written at row `steps`, modulo their length.
  Vec last, levels;
  Mat recent;
  Index steps = 0;

 private:
  [[nodiscard]] bool gate(double* row);
  void take_off_mean(double* row);
  void sum_recent();

  const Cleaning& cleaning_;
  Vec sums_, counts_, scratch_;
};

}  // namespace psidx
