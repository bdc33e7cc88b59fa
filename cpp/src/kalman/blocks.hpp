// Recursions by blocks. A run of T samples is one wide sample of a loop with the transition F^T, so the state
// need be formed only at every T-th. That takes nx^2 / T for each sample, and is exact.
#pragma once

#include "kalman/steady.hpp"

namespace psidx {

/// A loop whose samples are each `length` rows side by side, with a read-out that gives as many:
///
///   outputs = samples on_samples + x on_x + lambda on_lambda
///
/// x is the state where the predictor enters the block, and lambda the adjoint where it leaves.
struct BlockLoop : SteadyLoop {
  /// Of one sample. The read-out's states are x or, with adjoints, [x, lambda]. It may be empty.
  BlockLoop(const SteadyLoop& loop, bool with_adjoints, const Readout& readout);

  [[nodiscard]] BlockLoop doubled(Direction direction) const;

  /// Where a column of the wide sample is, among rows that are `stride` apart.
  [[nodiscard]] Index place(Index column, Index stride) const {
    if (length == 1) return column;
    const Index ns = input_matrix.rows() / length;
    return column / ns * stride + column % ns;
  }

  Index length = 1;
  bool adjoints;
  Mat on_samples, on_x, on_lambda;
};

/// Runs a predictor over complete samples, for a caller that needs a read-out and not the states.
class BlockedRun {
 public:
  /// The blocks are as long as pays for this many samples, in stretches of about this many.
  BlockedRun(BlockLoop single, Direction direction, Index samples, Index stretch);

  [[nodiscard]] Index block_length() const { return long_.length; }

  /// Adds the read-out to `out`, whose rows must be contiguous. `x` and `lambda` are as in BlockLoop, and
  /// empty for zero. Of the element it gives b, the state after the samples, and eta, the adjoint before
  /// them.
  Element operator()(In samples, const Vec& x = {}, const Vec& lambda = {},
                     Out out = {nullptr, 0, 0, 0}) const;

 private:
  BlockLoop single_, long_;
  Direction direction_;
};

}  // namespace psidx
