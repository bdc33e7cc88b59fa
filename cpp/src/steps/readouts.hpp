// The regressions that read z out of a model's states.
//
//   predict   z[k|k-1] = Cz x[k|k-1] + Dz u[k]             least squares
//   filter    z[k|k]   = z[k|k-1] + CzKf e[k]              what is left, on e, at rank nx or less
//   smooth    z[k|N]   = z[k|k] + M lambda[k]              what is left, on lambda (steps/smoother.hpp)
//                               + W phi[k]                 what is then left, on phi, with a ridge
//
// phi = [1, y, u, x, lambda, backward x, backward lambda]. M alone is optimal when the model is right; W
// recovers what the backward model knows when it is not. One unregularised regression on phi fails on short
// trials.
#pragma once

#include "steps/features.hpp"

namespace psidx {

struct FilterReadout {
  Mat Cz, Dz, CzKf;
};

/// Any decoder, as one linear map: [y, u] on_samples + states on_states + constant.
struct Readout {
  Mat on_samples;  // empty if it is zero
  Mat on_states;
  Vec constant;
};

/// z[k|k] as such a map, with the innovation written out, and with no constant.
[[nodiscard]] Readout as_readout(const FilterReadout& filter, const System& system);

/// A regression of some target on one predictor's states, which begin at column `first` of the features.
struct ReadoutProblem {
  const Features& features;
  const Predictor& predictor;
  Index first;
  In target;

  /// What the predictor, and what the filter, leaves of the target.
  [[nodiscard]] Mat predictor_residual(const FilterReadout& readout) const;
  [[nodiscard]] Mat filter_residual(const FilterReadout& readout) const;
};

/// [Cz Dz]'.
[[nodiscard]] Mat regress_predictor(const ReadoutProblem& problem);

/// Adds CzKf to those. The reduced-rank step multiplies each channel of the target by its weight.
[[nodiscard]] FilterReadout regress_filter(const ReadoutProblem& problem, const Mat& predictor_coefficients,
                                           const Vec& weights);

/// The regression on e[k] of z[k+l] - Cz A^l x[k|k-1], stacked for l = 0 .. leads, at rank nx or less. If
/// S = 0 it estimates Gamma Kf, with Gamma = [Cz; Cz A; ..].
[[nodiscard]] Mat regress_leads(const Features& features, const Predictor& predictor,
                                const FilterReadout& readout, Index leads, const Vec& weights);

struct SmootherReadout {
  Mat M;
  Mat W;  // no columns without a backward model
  Mat residual;
};

/// `residual` is the filter's. The states are [x, lambda] and, if `backward`, those of the backward model.
[[nodiscard]] SmootherReadout regress_smoother(const Features& features, Index nx, const Mat& residual,
                                               bool backward);

}  // namespace psidx
