// A linear state-space system and its steady-state Kalman gains, in the core's own matrix type.
#pragma once

#include <optional>
#include <tuple>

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
  /// cov([w; v])
  [[nodiscard]] Mat noise() const { return above(beside(Q, S), beside(S.transpose(), R)); }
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

/// The solution of  P = A P A' + Q - K Se K',  with Se = Cy P Cy' + R and K = (A P Cy' + S) Se^-1,  for which
/// A - K Cy is stable. It reads the system's A, Cy, Q, R and S.
/// @throws NumericalError, saying why, if there is no such solution.
[[nodiscard]] Gains solve_riccati(const System& system);

/// P = F P F' + cov(w - K v), which holds for any gain K. Nothing unless F is stable.
[[nodiscard]] std::optional<Mat> error_covariance_of_gain(const System& system, const Mat& K);

///   z[k|k] = Cz x[k|k-1] + Dz u[k] + CzKf e[k]
struct FilterReadout {
  Mat Cz, Dz, CzKf;
};

/// Any decoder, as one linear map: [y, u] on_samples + states on_states + constant.
struct Readout {
  Mat on_samples;  // empty if it is zero
  Mat on_states;
  Vec constant;

  auto fields() { return std::tie(on_samples, on_states, constant); }
};

/// z[k|k] as such a map, with the innovation written out, and with no constant.
[[nodiscard]] inline Readout as_readout(const FilterReadout& filter, const System& system) {
  const Mat on_u = filter.Dz - mul(filter.CzKf, system.Dy);
  const Mat on_x = filter.Cz - mul(filter.CzKf, system.Cy);
  return {beside(filter.CzKf, on_u).transpose(), on_x.transpose(), {}};
}

}  // namespace psidx
