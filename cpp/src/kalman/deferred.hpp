// The filter across holes, for a model with many more states than channels.
//
// A step of kalman/filter.hpp costs nx^3, for F P F'. But over a few rows the state's error is linear in its
// error at the first of them, and in the errors of the values that were missing since:
//
//   error[j] = [F^j, G] theta,        where G has a column F^l K for each such value
//
// So the covariance can stay that of theta, at ny nx^2 a row, and be moved on only at the last row.
#pragma once

#include "kalman/filter.hpp"

namespace psidx {

class DeferredFilter {
 public:
  [[nodiscard]] static bool pays(const Predictor& p) { return p.nx >= 32 && 3 * p.ny <= p.nx; }

  /// The predictor must outlive this. Its A must be stable, and its Se regular.
  explicit DeferredFilter(const Predictor& predictor);

  /// Takes some leading rows as GapFilter::impute does, moves the filter past them, and returns how many.
  Index run(KalmanFilter& filter, Out samples, bool updated, Out states);

 private:
  const Predictor& p_;
  std::vector<Mat> powers_, outputs_;  // F'^j and Cy F^j
  Mat covariance_, Gt_, on_theta_, system_, gains_, scratch_;
};

}  // namespace psidx
