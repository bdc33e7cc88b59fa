// The steady-state Kalman predictor and its adjoint, on complete data.
#pragma once

#include "linalg/dense.hpp"

namespace psidx {

class Archive;

/// A model in innovation form, on the channels in use.
struct Predictor {
  Mat A, B, Cy, Dy, K, Se;
  Vec y_variance;
  /// The covariance of a trial's first state, which is then estimated like a missing sample. Empty if that
  /// state is taken as zero.
  Mat P0;
};
void records(Archive& archive, Predictor& p);

/// With s[k] = [y[k]; u[k]] and e[k] the innovation:
///
///   x[k+1]      = F x[k] + drive' s[k]
///   lambda[k-1] = F' lambda[k] + Cy' Se^-1 e[k]  =  F' lambda[k] + evidence' s[k] - J x[k]
struct Recursion : Predictor {
  /// Refuses a predictor that is not stable.
  explicit Recursion(Predictor predictor);

  Index nx, ny, ns;
  Mat F, Ft;
  Mat innovation;       // (ns, ny): e = innovation' s - Cy x
  Mat drive, evidence;  // (ns, nx)
  Mat J, J_total;       // information on the state from one sample, and from all later ones
  Vec spread;           // each state's size, which frees tolerances of units
  Index memory;         // steps after which the start is forgotten to rounding

  /// Whether a map of states, given transposed, leaves nothing above rounding.
  [[nodiscard]] bool forgets(const Mat& map_transposed) const;
};

/// Rows that follow one another in time, with the state where the recursion enters and the adjoint where it
/// leaves. Null is zero.
struct Stretch {
  Index at, rows;
  const Vec *x, *lambda;
};

/// Fills x with x[k|k-1] for the rows of `samples`, running from the last row if `reversed`. The rows just
/// before and after x must exist: the one past the end is left holding the last sample's drive.
void run_states(const Recursion& r, bool reversed, In samples, const std::vector<Stretch>& stretches, Out x);

/// The same for lambda, given x.
void run_adjoints(const Recursion& r, bool reversed, In samples, const std::vector<Stretch>& stretches, In x,
                  Out lambda);

}  // namespace psidx
