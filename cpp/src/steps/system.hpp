// A linear state-space system and its steady-state Kalman gains, in the core's own matrix type.
#pragma once

#include "linalg/dense.hpp"

namespace psidx {

///   x[k+1] = A x[k]  + B u[k]  + w[k]
///   y[k]   = Cy x[k] + Dy u[k] + v[k]        cov([w; v; eps]) = [Q S Sxz; S' R Syz; Sxz' Syz' Rz]
///   z[k]   = Cz x[k] + Dz u[k] + eps[k]
///
/// A step leaves empty the matrices that it does not know: identification gives none of z's.
struct System {
  Mat A, B, Cy, Dy, Cz, Dz;
  Mat Q, R, S, Rz, Sxz, Syz;

  [[nodiscard]] Index nx() const { return A.rows(); }
  [[nodiscard]] Index ny() const { return Cy.rows(); }
  [[nodiscard]] Index nz() const { return Cz.rows(); }
  [[nodiscard]] Index nu() const { return B.cols(); }
};

/// With the innovation e[k] = y[k] - Cy x[k|k-1] - Dy u[k]:
///
///   x[k|k]   = x[k|k-1] + Kf e[k]
///   x[k+1|k] = A x[k|k-1] + B u[k] + K e[k]        K = A Kf + Kv
struct Gains {
  Mat K, Kf, Kv;
  Mat P, Se;            // the covariances of x[k] - x[k|k-1] and of e[k]
  double residual = 0;  // of the Riccati equation, each entry relative to the size of its terms
  double radius = 0;    // of F = A - K Cy
};

}  // namespace psidx
