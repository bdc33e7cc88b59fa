// A state-space model whose matrices are given: its statistics, its optimal estimators and its equivalents.
#pragma once

#include <cstdint>
#include <utility>

#include "psidx/matrix.hpp"

namespace psidx {

///   x[k+1] = A x[k]  + B u[k]  + w[k]
///   y[k]   = Cy x[k] + Dy u[k] + v[k]        cov([w; v; eps]) = [Q S Sxz; S' R Syz; Sxz' Syz' Rz], white
///   z[k]   = Cz x[k] + Dz u[k] + eps[k]
///
/// Signals have a sample in each row. Every member throws std::invalid_argument, saying why, for bad input
/// and for a quantity that this model does not have.
class PSIDX_API StochasticModel {
 public:
  /// A, Cy, Q and R are required. Any other that is left empty is zero.
  struct Parameters {
    Matrix A, Cy, Cz, Q, R, S, Rz, Sxz, Syz, B, Dy, Dz;
  };
  /// Stationary, for u = 0: Sx = cov(x), Sy = cov(y), Gy = cov(x[k+1], y[k]), Gz = cov(x[k+1], z[k]).
  struct Covariances {
    Matrix Sx, Sy, Gy, Gz;
  };
  /// z[k|k] = z[k|k-1] + CzKf e[k], so CzKf = Cz Kf + Syz' Se^-1.
  struct SteadyState {
    Matrix P, K, Kf, Kv, Se, CzKf;
  };
  struct Simulation {
    Matrix y, z;
  };
  /// Row k of P is the (nx, nx) error covariance of row k of x, flattened.
  struct States {
    Matrix x, P;
  };
  /// The last three are smoothers, equal up to rounding. `rts` needs a nonsingular P[k+1|k] and `two_filter`
  /// a nonsingular R; `innovation` works for every model.
  enum class Estimator { predict, filter, innovation, rts, two_filter };

  explicit StochasticModel(Parameters parameters);
  /// A stable model with S not zero, and with noise on z that is independent of w and v.
  [[nodiscard]] static StochasticModel random(Index nx, Index ny, Index nz, std::uint64_t seed, Index nu = 0);

  /// With every matrix at its full size.
  [[nodiscard]] const Parameters& parameters() const { return p_; }
  [[nodiscard]] Index nx() const { return p_.A.rows(); }
  [[nodiscard]] Index ny() const { return p_.Cy.rows(); }
  [[nodiscard]] Index nz() const { return p_.Cz.rows(); }
  [[nodiscard]] Index nu() const { return p_.B.cols(); }

  [[nodiscard]] Covariances covariances() const;
  [[nodiscard]] SteadyState steady_state() const;

  /// x[0] is drawn from N(0, Sx), or is zero if A is not stable.
  [[nodiscard]] Simulation simulate(Index n, std::uint64_t seed, View u = {}) const;

  /// The conditional mean of z, for x[0] ~ N(0, P0); an empty P0 is the identity. NaN in y is a missing cell.
  [[nodiscard]] Matrix estimate_z(Estimator estimator, View y, View u = {}, View P0 = {}) const;
  /// The same for x, with its error covariances.
  [[nodiscard]] States estimate_x(Estimator estimator, View y, View u = {}, View P0 = {}) const;

  /// The same model with the state T x.
  [[nodiscard]] StochasticModel transform(View T) const;
  /// The model whose state is x[k|k-1]. It has the same y, K, Se and CzKf, and P = 0.
  [[nodiscard]] StochasticModel predictor_form() const;
  /// The model of y and z reversed in time, with the state Sx^-1 x[k+1].
  [[nodiscard]] StochasticModel backward() const;

  /// The least and the greatest state covariance that give the same statistics of y.
  [[nodiscard]] std::pair<Matrix, Matrix> faurre_bounds() const;
  [[nodiscard]] bool in_faurre_set(View Sx) const;
  /// The model with this state covariance and the same A, Cy, Gy and Sy. It keeps Cz, and the regression of
  /// eps on w and v with its residual covariance; the statistics of z change.
  [[nodiscard]] StochasticModel with_state_covariance(View Sx) const;

 private:
  Parameters p_;
};

}  // namespace psidx
