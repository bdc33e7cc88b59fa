// The steps of a fit that learn z's decoders: the filter's read-out, the backward model, the smoothers'
// read-outs.
#pragma once

#include "fit/states.hpp"
#include "steps/readouts.hpp"

namespace psidx {

struct FilterFit {
  FilterReadout readout;
  Recursions recursions;  // for the later passes
  Features features;
  StateLags state_lags;  // empty if the backward model's target cannot come from them
  /// The estimate of [Cz; Cz A; ..] Kf over filter_horizon samples, and if that is above 1, its features.
  Mat gamma_kf;
  std::optional<Features> with_leads;
};

/// [Cz Dz]' from the windows' states, with no pass. The filter's read-out uses the predictor's, which is
/// better.
[[nodiscard]] Mat cz_from_windows(const Forward& forward);

/// Runs the predictor over the training data, and regresses z on its states and innovations.
[[nodiscard]] FilterFit read_out_filter(const Training& training, const Forward& forward);

/// The two halves of that, for a caller that runs the pass itself.
[[nodiscard]] RegressionPass filter_pass(const Training& training, const Forward& forward,
                                         Recursions recursions);
[[nodiscard]] FilterFit regress_filter(const Training& training, const Forward& forward,
                                       const RegressionPass& pass, RegressionSums sums);

struct BackwardFit {
  Route route;
  Dynamics dynamics;
};

/// Identification and the Riccati equation again, with time reversed, for what the filter leaves of z.
[[nodiscard]] BackwardFit fit_backward(const Training& training, const Forward& forward,
                                       const FilterFit& filter, const Projected& reversed_past);

struct SmootherFit {
  SmootherReadout fused;
  FilterReadout backward_filter;  // the paper's smoother adds this to the filter
  Mat backward_Sx;                // the covariance of its states
  Vec r2_fused, r2_forward_backward;
  Shared<Features> features;
};

/// Runs both predictors and their adjoints over the training data, and regresses on all of those.
[[nodiscard]] SmootherFit read_out_smoothers(const Training& training, const Forward& forward,
                                             const FilterFit& filter,
                                             const std::optional<BackwardFit>& backward);

/// Its two halves.
[[nodiscard]] RegressionPass smoothers_pass(const Forward& forward, const FilterFit& filter,
                                            const std::optional<BackwardFit>& backward);
[[nodiscard]] SmootherFit regress_smoothers(const Training& training, const Forward& forward,
                                            const FilterFit& filter, const RegressionPass& pass,
                                            RegressionSums sums);

/// All that a fit has learned. The last three need z, and a search over orders may not want them.
struct Fitted {
  explicit Fitted(Forward model) : forward(std::move(model)) {}

  Forward forward;
  std::optional<FilterFit> filter;
  std::optional<BackwardFit> backward;
  std::optional<SmootherFit> smoothers;
};

}  // namespace psidx
