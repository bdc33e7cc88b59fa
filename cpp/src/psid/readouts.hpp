// The regressions that read z out of a model's states.
//
//   predict   z[k|k-1] = Cz x[k|k-1] + Dz u[k]             least squares
//   filter    z[k|k]   = z[k|k-1] + CzKf e[k]              what is left, on e, at rank nx or less
//   smooth    z[k|N]   = z[k|k] + M lambda[k]              what is left, on lambda (kalman/steady.hpp)
//                               + W phi[k]                 what is then left, on phi, with a ridge
//
// phi = [1, y, u, x, lambda, backward x, backward lambda]. M alone is optimal when the model is right; W
// recovers what the backward model knows when it is not. One unregularised regression on phi fails on short
// trials.
#pragma once

#include "psid/features.hpp"

namespace psidx {

/// The B of rank at most `rank` that minimises |target - source B|, with samples in rows (Izenman, 1975):
/// least squares, then projection on the leading right singular vectors of the fitted values.
/// `tolerance` is that of least_squares.
[[nodiscard]] Mat reduced_rank(In source, In target, Index rank, double tolerance = 1e-13);

/// A regression of some target on one predictor's states, which begin at column `first` of the features.
struct ReadoutProblem {
  const Features& features;
  const Predictor& predictor;
  Index first;
  In target;

  /// [Cz Dz]'. If u[k] reacts to y[k], the innovation must be among the regressors, or Dz would take its
  /// share.
  [[nodiscard]] Mat regress_predictor(bool u_reacts = false) const;
  /// Adds CzKf to those. The reduced-rank step multiplies each channel of the target by its weight.
  [[nodiscard]] FilterReadout regress_filter(const Mat& predictor_coefficients, const Vec& weights) const;
  /// What the predictor, and what the filter, leaves of the target.
  [[nodiscard]] Mat predictor_residual(const FilterReadout& readout) const;
  [[nodiscard]] Mat filter_residual(const FilterReadout& readout) const;
};

}  // namespace psidx
