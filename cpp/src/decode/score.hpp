#pragma once

#include "passes/recording.hpp"

namespace psidx {

/// Accumulates R2 by channel.
class Score {
 public:
  /// z must outlive this.
  explicit Score(const Signal& z);

  /// The estimates of z's rows from `begin` on.
  void add(Index trial, Index begin, View estimates);
  [[nodiscard]] std::vector<double> r2() const;

 private:
  const Signal& z_;
  Indices channels_;
  Vec count_, origin_, sum_, squares_, errors_;  // sums are about each channel's first value
};

}  // namespace psidx
