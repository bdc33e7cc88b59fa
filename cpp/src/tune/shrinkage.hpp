// Shrunken regressions of z on a bank's features phi = [1, s, t]:
//
//   W = (G + r Lambda)^-1 sum(phi z'),        G = sum(phi phi')
//   Lambda = diag(0, T^-1 kron diag(c), the same again)
//
// T is the prior covariance of one channel's weights, in the bank's basis, and c is about each channel's
// variance.
#pragma once

#include "tune/bank.hpp"

namespace psidx {

/// c, for the first ny channels of [y, u] with these standard deviations. A channel of y has its variance
/// moved toward the median one's, by at most fourfold, which damps rare units.
[[nodiscard]] Vec channel_penalties(const Vec& deviations, Index ny);

/// T^-1. Weights fade with the lag, and are smooth in its logarithm.
[[nodiscard]] Mat prior_precision(const Bank& bank);

/// Solves the normal equations [G | cross], of which G's upper triangle is read, for the first `size`
/// regressors alone, for each of these sizes. One Cholesky factor serves them all. The other weights are
/// zero.
[[nodiscard]] std::vector<Mat> nested_regressions(Mat equations, const Indices& sizes);

/// The regressions for one penalty r, from the Gram matrix of [phi, z, ..].
struct ShrunkenWeights {
  Mat causal, two_sided;  // on 1 and s; on all of phi
};
[[nodiscard]] ShrunkenWeights shrunken_regressions(const Mat& gram, Index nz, const Mat& precision,
                                                   const Vec& c, double r);

/// The w >= 0 with sum 1 that minimises w' E w: the best blend of estimates whose errors have the products E.
[[nodiscard]] Vec blend_weights(const Mat& E);

}  // namespace psidx
