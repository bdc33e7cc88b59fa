// What a fit ran, and how well it did on its training data.
#pragma once

#include "fit/decoders.hpp"

namespace psidx {

/// The fitted model, with Kf, its report, and the warnings of fit/warnings.hpp.
[[nodiscard]] Model reported_model(const Training& training, const Fitted& fitted);

}  // namespace psidx
