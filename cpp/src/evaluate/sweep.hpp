// Many fits to one training set, for their decoders alone.
#pragma once

#include "fit/decoders.hpp"
#include "psidx/decode.hpp"

namespace psidx {

/// The steps of fit/fit.cpp, as far as one decoder needs them and with no report. Successive fits may differ
/// in nx, n1 and ridge only. They share the lagged sums and, while the ridge stays the same, the projections
/// and singular vectors; so fit the largest order first.
class Sweep {
 public:
  Sweep() = default;
  /// From sums that are in hand, and with this many singular values beyond those used.
  explicit Sweep(Shared<Hankel> hankel, Index spare = 0) : hankel_(std::move(hankel)), spare_(spare) {}

  [[nodiscard]] Fitted fit(const Training& training, Decoder decoder);

 private:
  void project_for_ridge(const Training& training);
  [[nodiscard]] Shared<Projected> reversed_past(const Training& training, const Forward& forward);

  Shared<Hankel> hankel_;
  Index spare_ = 0;
  double ridge_ = 0;
  Shared<Projected> past_, reversed_past_;
  std::optional<Identifier> identifier_;
};

}  // namespace psidx
