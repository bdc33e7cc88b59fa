// A blend of PSID and a bank's regressions, as one state-space model.
#pragma once

#include "fit/decoders.hpp"
#include "model/data.hpp"
#include "steps/bank.hpp"

namespace psidx {

/// Weights on the bank's features [1, s, t], and on PSID's estimates. All are of the channels in use.
struct BlendedDecoders {
  Mat filter, smoother;
  double filter_psid;
  double smoother_psid_filter, smoother_psid_smoother;
};

/// `gram` is that of the features over the training data. `psid` is the model of `fitted`.
///
/// PSID's predictor and the states of the filter's regressions go side by side, and are read out by C x + D
/// y. One pass then regresses y on all of those states, which gives a stable A with Cz = C + D Cy and CzKf =
/// D.
[[nodiscard]] ModelData tuned_model(const Training& training, const Fitted& fitted, const Model& psid,
                                    const Bank& bank, const BlendedDecoders& blend, const Mat& gram);

/// A system of the channels in use, for all of u and z. It reads no more of y than it did.
[[nodiscard]] System in_all_channels(System system, const Recording& recording, const Reading& used);

}  // namespace psidx
