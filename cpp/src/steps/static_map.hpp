// A correction of a linear estimate that depends on that estimate alone, and so has no memory:
//
//   z = estimate + [1, tanh((estimate - centre) slopes + shifts)] weights
//
// The slopes and shifts are fixed and random. The weights are a ridge regression.
#pragma once

#include "linalg/dense.hpp"

namespace psidx {

struct StaticMap {
  Vec centre, shifts;
  Mat slopes;
  Mat weights;  // empty if there is no map

  /// With no weights yet, for an estimate with these means and standard deviations.
  [[nodiscard]] static StaticMap random(const Vec& means, const Vec& deviations);

  explicit operator bool() const { return weights.size() > 0; }
  [[nodiscard]] Index features() const { return 1 + shifts.size(); }

  /// Writes a row of features for each row of estimates. It does not allocate.
  void expand(In estimates, Out out) const;
  /// Corrects estimates in place. `scratch` has at least features() columns, and as many rows as are taken at
  /// a time.
  void apply(Out estimates, Mat& scratch) const;
};

struct MapRegression {
  Mat weights;
  Mat gains;  // (folds, outputs): what it takes off each fold's sum of squares, when fitted to the other
              // folds
};

/// From each fold's Gram matrix of [features, z - estimate], with the penalty that gains the most over the
/// folds. Each output counts in units of its standard deviation.
[[nodiscard]] MapRegression regress_map(const std::vector<Mat>& grams, const Vec& deviations);

}  // namespace psidx
