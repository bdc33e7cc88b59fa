// The sums behind a score: R2 = 1 - sum (z - estimate)^2 / sum (z - mean)^2, where z was measured.
#pragma once

#include "passes/recording.hpp"

namespace psidx {

/// By channel. `sum` and `squares` are about `origin`, the channel's first value, so an offset costs no
/// digits.
struct ScoreSums {
  Vec count, origin, sum, squares, errors;

  explicit ScoreSums(Index channels = 0);

  /// The estimates of a trial of z, from row `begin` on.
  void add(const Signal& z, Index trial, Index begin, View estimates);
  void merge(const ScoreSums& other);
  /// NaN for a channel that is constant or was never measured.
  [[nodiscard]] std::vector<double> r2() const;
};

}  // namespace psidx
