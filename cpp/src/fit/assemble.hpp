// From what a fit learned on the channels in use, to a model of all the recording's channels.
#pragma once

#include "fit/decoders.hpp"
#include "model/data.hpp"

namespace psidx {

/// With a predictor and a filter alone. Sx is the states' covariance, in case A is unstable.
[[nodiscard]] ModelData with_forward_model(const Training& training, const Screened& data,
                                           const Predictor& predictor, const FilterReadout& readout,
                                           const Mat& Sx);

/// With the smoothers too, but no report, and no Kf.
[[nodiscard]] ModelData assemble(const Training& training, const Fitted& fitted);

/// Adds Kf, or why it is not identifiable.
[[nodiscard]] ModelData with_filter_gain(ModelData model, const Fitted& fitted);

}  // namespace psidx
