// The time-varying filter and smoother over a stretch of rows [y; u], with NaN where y was not measured.
#pragma once

#include "steps/holes.hpp"

namespace psidx {

/// The state where a recursion enters a stretch, and the adjoint where it leaves. Empty is zero.
struct Ends {
  Vec x, r;
  Mat P, N;
};

class GapFilter {
 public:
  explicit GapFilter(const Recursion& recursion)
      : recursion_(recursion), model_(recursion), belief_(recursion) {}

  /// The stretch as one element.
  [[nodiscard]] Element summarise(In samples);

  /// Writes E[x[k]] to `states`, given the samples before k or, if `update`, up to k. Missing values become
  /// their expectations given the samples up to k.
  void filter(Out samples, const Ends& ends, bool update, Out states);

  /// Replaces missing values by their expectations given the whole trial. If `covariance` is set, adds to it
  /// their conditional covariance in each row that is `counted`.
  void fill(Out samples, const Ends& ends, Mat* covariance, const unsigned char* counted);

 private:
  const Recursion& recursion_;
  SampleModel model_;
  Belief belief_;
  std::vector<Uncertainty> kept_;  // of the uncertain rows, reused between stretches
};

}  // namespace psidx
