// The sums that a model keeps of its training data: model/sums.hpp.
#pragma once

#include "fit/decoders.hpp"
#include "model/sums.hpp"

namespace psidx {

/// For the model that was fitted. With z, the smoothers' features have nearly all that it needs.
[[nodiscard]] TrainingSums training_sums(const Training& training, const Fitted& fitted);

/// For another predictor of the same data, and its read-out. It takes a pass.
[[nodiscard]] TrainingSums training_sums(const Training& training, const Forward& forward,
                                         const Shared<Predictor>& predictor, const FilterReadout& readout);

}  // namespace psidx
