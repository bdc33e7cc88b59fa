// The error covariance P of the predicted state, and with it Q, R, S and Kf.
//
// y fixes A, Cy, K and Se, but leaves P free within the Faurre set. With the adjoint
// mu[k] = Cy' Se^-1 e[k] + F' lambda[k], whose covariance is W = F' W F + Cy' Se^-1 Cy:
//
//   x[k|N] = x[k|k-1] + P mu[k]        cov(z[k] - z[k|k-1], mu[k]) = Cz P W
//
// So z fixes Cz P, and no more. The P given here is the member of the set whose smoother decodes z best. Ties
// go to the noise of most entropy, with a small S, and a P that is not far above the states' own covariance.
// It minimises the convex function
//
//   n/2 mean |r - Cz P mu|^2  -  log det [Q S; S' R]  +  a/2 |S|^2  +  b tr(Sp^-1 P)
//
// where r = z - z[k|k-1], its norm is that of what mu cannot explain of r, and S is taken for W = I and
// Se = I. A primal-dual interior-point method takes about a dozen steps of nx^6 / 24 flops each.
#pragma once

#include "model/model.hpp"

namespace psidx {

struct ErrorCovariance {
  Mat P;
  Index rank = 0;  // directions of P that z fixes
  Matrix Kf = {};
};

/// Each is set once. The lock is not held while solving, so threads that ask at once each solve, and find the
/// same.
struct KeptErrorCovariance {
  std::mutex mutex;
  std::optional<ErrorCovariance> value;
  std::optional<StateSpace> forward;  // with the noises that it gives
};

/// It is solved for when it is first needed.
/// @throws std::invalid_argument for a fitted model with too many states, or from an earlier release.
[[nodiscard]] const ErrorCovariance& error_covariance(const ModelData& model);

/// P Cy' Se^-1, for the channels in use.
[[nodiscard]] Mat filter_gain(const Predictor& predictor, const Mat& P);

/// The fit's own estimate or, where one sample of z fixes all of P, that of the noises. Otherwise null.
[[nodiscard]] const Matrix* identified_Kf(const ModelData& model);

}  // namespace psidx
