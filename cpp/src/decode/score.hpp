#pragma once

#include "passes/recording.hpp"

namespace psidx {

class Archive;

/// By channel. `sum` and `squares` are about `origin`, the channel's first value.
struct ScoreSums {
  Vec count, origin, sum, squares, errors;

  void merge(const ScoreSums& other);
  [[nodiscard]] std::vector<double> r2() const;
};

void records(Archive& archive, ScoreSums& sums);

/// Accumulates R2 by channel.
class Score {
 public:
  /// z must outlive this.
  explicit Score(const Signal& z);

  /// The estimates of z's rows from `begin` on.
  void add(Index trial, Index begin, View estimates);
  /// Rows `begin` to `end` of a signal that has z's shape.
  void add(const Signal& estimate, Index trial, Index begin, Index end);
  [[nodiscard]] const ScoreSums& sums() const { return sums_; }
  [[nodiscard]] std::vector<double> r2() const { return sums_.r2(); }

 private:
  const Signal& z_;
  Indices channels_;
  ScoreSums sums_;
};

/// Refuses an estimate that has not z's shape.
void require_comparable(const Signal& z, const Signal& estimate);

}  // namespace psidx
