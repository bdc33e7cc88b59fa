// The baseline: a Wiener filter, which is a ridge regression of z on lagged y and u.
//
// The filter takes lags 0 to L, and the smoother -L to L. Signals are at their means outside a trial, and
// where they are missing. L and the penalty are chosen for each of the two by cross-validation within the
// training data.
#pragma once

#include "fit/screen.hpp"

namespace psidx {

class Wiener {
 public:
  /// The options' horizon decides only what counts as a long gap in y. Such rows are not trained on.
  explicit Wiener(const Training& training);

  /// The pass that decodes these trials.
  [[nodiscard]] EstimatesPass decoding_pass(bool smoother, const Slices& trials) const;

 private:
  Reading reading_;  // of y's channels in use, and all of u
  EstimatesPass filter_, smoother_;
};

}  // namespace psidx
