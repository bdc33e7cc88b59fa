// Channels and lags that carry nothing of their own.
#pragma once

#include "passes/lagged_sums.hpp"

namespace psidx {

struct Dependence {
  Indices kept, dropped;
  Mat coefficients;  // (dropped, kept): each dropped channel as a combination of the kept ones
};

/// The channels that earlier ones determine, up to the rounding of the stored values.
///
/// `rounding` is the size of each channel's rounding error, and `deviation` its standard deviation over the
/// whole recording. Every test compares a channel with its own size, so units do not matter.
[[nodiscard]] Dependence find_dependent(In covariance, const Vec& rounding, const Vec& deviation);

/// (window, channels): 1 where one of the first channels has the same value in every window at that sample,
/// as when a rare unit fires only near a trial's end or a gap. `holes` is each one's share of cells left at
/// zero.
[[nodiscard]] Mat find_flat_lags(const LaggedSums& sums, const Vec& deviation, const Vec& holes);

}  // namespace psidx
