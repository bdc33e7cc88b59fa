// What a fit ran, and how well it did on its training data.
#pragma once

#include "fit/decoders.hpp"

namespace psidx {

/// With the warnings of fit/warnings.hpp.
[[nodiscard]] Report write_report(const Training& training, const Fitted& fitted);

}  // namespace psidx
