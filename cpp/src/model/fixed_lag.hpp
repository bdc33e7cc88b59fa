// The fixed-lag smoother. A linear smoother is a causal part plus the sum over j >= 1 of G[j] e[k + j], and
// the innovations e are white. So
//
//   z(k | k + L) = z(k | k) + G[1] e[k + 1] + .. + G[L] e[k + L]
//
// The partial sums are carried as more states of the predictor. That makes this a filter, so gaps, error bars
// and streams treat it as any other.
#pragma once

#include "model/model.hpp"

namespace psidx {

/// The states that a lag may add, which are lag times nz. Their cost grows with the cube.
constexpr Index kMostLagStates = 1024;

struct FixedLag {
  std::shared_ptr<const Predictor> predictor;
  Readout readout;  // of [z(k | k), z(k - 1 | k), .., z(k - lag | k)]
};

/// At a lag of 0 it is the model's own filter.
[[nodiscard]] FixedLag fixed_lag(const Model& model, Index lag);

}  // namespace psidx
