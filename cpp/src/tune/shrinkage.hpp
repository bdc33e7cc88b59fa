// Shrunken regressions of z on a bank's features phi = [1, s, t]:
//
//   W = (G + r Lambda)^-1 sum(phi z'),        G = sum(phi phi')
//   Lambda = diag(0, T^-1 kron diag(c), the same again)
//
// T is the prior covariance of one channel's weights, in the bank's basis, and c is about each channel's
// variance.
#pragma once

#include <deque>

#include "tune/bank.hpp"

namespace psidx {

/// c, for the first ny channels of [y, u] with these standard deviations. A channel of y has its variance
/// moved toward the median one's, by at most fourfold, which damps rare units.
[[nodiscard]] Vec channel_penalties(const Vec& deviations, Index ny);

/// T^-1. Weights fade with the lag, and are smooth in its logarithm. There are none at lags that no trial
/// has, where nothing could correct them.
[[nodiscard]] Mat prior_precision(const Bank& bank, const Slices& trials);

/// Normal equations [G | cross], of which G's upper triangle is read. One Cholesky factor solves them for any
/// number of leading regressors.
class NestedRegressions {
 public:
  explicit NestedRegressions(Mat equations);

  /// For the first `size` regressors. The other weights are zero.
  [[nodiscard]] Mat weights(Index size) const {
    return solved(factor_.rightCols(factor_.cols() - factor_.rows()), size);
  }
  /// The same, with other products in the place of `cross`.
  [[nodiscard]] Mat weights(Index size, Mat cross) const;

 private:
  [[nodiscard]] Mat solved(Mat coordinates, Index size) const;

  Mat factor_;
};

/// What these weights on the leading regressors add to each target's sum of squares, by the whole equations
/// [G | cross] of some rows. There may be several sets of weights side by side.
[[nodiscard]] Vec added_squares(const Mat& equations, In weights, Index targets);

/// The regressions for one penalty r, from the Gram matrix of [phi, z, ..] less that of any rows `left_out`.
/// `precision` is T^-1.
class ShrunkenRegressions {
 public:
  ShrunkenRegressions(const Mat& gram, const Mat& left_out, Index nz, const Mat& precision, const Vec& c,
                      double r);

  /// On 1 and s or, if `two_sided`, on all of phi. That is the middle one. Each of the `steps` after it
  /// shrinks once more, and each before it gives back what the penalty took. Two are much like a factor of 3
  /// in r.
  [[nodiscard]] std::deque<Mat> weights(bool two_sided, Index steps) const;

 private:
  Mat precision_;
  Vec c_;
  NestedRegressions regressions_;
};

/// The w >= 0 with sum 1 that minimises w' E w: the best blend of estimates whose errors have the products E.
[[nodiscard]] Vec blend_weights(const Mat& E);

}  // namespace psidx
