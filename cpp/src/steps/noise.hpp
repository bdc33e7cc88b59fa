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

#include "steps/kalman_steady.hpp"

namespace psidx {

/// Mean products over the training samples that have z. They have no rows or columns of r without z.
struct NoiseSums {
  double count = 0;
  Mat rr, r_mu, mu_mu;
  Mat Sp;  // of x[k|k-1]
};

struct ErrorCovariance {
  Mat P;
  Index rank = 0;  // directions of P that z fixes
};

/// Whatever the sums, the result gives a positive definite [Q S; S' R], and the predictor's own K.
[[nodiscard]] ErrorCovariance identify_P(const Predictor& predictor, In Cz, const NoiseSums& sums);

}  // namespace psidx
