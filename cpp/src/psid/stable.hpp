// A stable A for a given predictor.
//
// F = A - K Cy and K alone fix the predicted states, and F is stable even where A is not. So keep them, and
// regress y on those states again:
//
//   G  = sum x x' + X,        X = F X F' + sum over trials of x[N] x[N]'
//   Cy = (sum y x') G^-1      A = F + K Cy      Se = cov(y - Cy x)
//
// X is what the states hold as they decay after each trial. With it G - A G A' is positive semidefinite, so A
// is stable. With inputs the regression is on [x; u], and B - K Dy is kept. That proof then fails, so Cy is
// shrunk toward zero, where A = F, if need be.
#pragma once

#include "psid/features.hpp"

namespace psidx {

struct Stabilised {
  Predictor predictor;   // in innovation form: Q = K Se K', S = K Se and R = Se
  double radius;         // of A
  double shrinkage = 0;  // the states' sums were multiplied by 1 + this
};

/// The features begin with the predictor's states. `unseen`, unless empty, is a covariance of y that they
/// lack.
[[nodiscard]] Stabilised stabilise(const Features& features, const Predictor& predictor, const Mat& unseen);

}  // namespace psidx
