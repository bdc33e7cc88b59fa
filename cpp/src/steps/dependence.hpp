#pragma once

#include "linalg/dense.hpp"

namespace psidx {

struct Dependence {
  Indices kept, dropped;
  Mat coefficients;  // (dropped, kept): each dropped channel as a combination of the kept ones
};

/// The channels that earlier ones determine, up to the rounding of the stored values.
///
/// `rounding` is the size of each channel's rounding error, and `spread` its size over the whole recording.
/// Every test compares a channel with its own spread, so units do not matter.
[[nodiscard]] Dependence find_dependent(In covariance, const Vec& rounding, const Vec& spread);

}  // namespace psidx
