#include "passes/score.hpp"

#include <cmath>

namespace psidx {

ScoreSums::ScoreSums(Index channels)
    : count(Vec::Zero(channels)), origin(count), sum(count), squares(count), errors(count) {}

void ScoreSums::add(const Signal& z, Index trial, Index begin, View estimates) {
  const Indices channels = range(0, count.size());
  const Rows rows{"z", z, channels, {trial, begin, begin + estimates.rows}};
  for_each_tile(rows, [&](Index first, View tile) {
    require_finite(rows, first, tile, false);
    for (Index i = 0; i < tile.rows; ++i)
      for (Index j = 0; j < tile.cols; ++j) {
        const double value = tile(i, j);
        if (std::isnan(value)) continue;
        if (count[j]++ == 0) origin[j] = value;
        const double deviation = value - origin[j];
        const double error = value - estimates(first + i, j);
        sum[j] += deviation;
        squares[j] += deviation * deviation;
        errors[j] += error * error;
      }
  });
}

void ScoreSums::merge(const ScoreSums& other) {
  for (Index j = 0; j < count.size(); ++j) {
    if (other.count[j] == 0) continue;
    if (count[j] == 0) origin[j] = other.origin[j];
    const double shift = other.origin[j] - origin[j];
    squares[j] += other.squares[j] + shift * (2 * other.sum[j] + other.count[j] * shift);
    sum[j] += other.sum[j] + other.count[j] * shift;
    count[j] += other.count[j];
    errors[j] += other.errors[j];
  }
}

std::vector<double> ScoreSums::r2() const {
  std::vector<double> out;
  for (Index j = 0; j < count.size(); ++j)
    out.push_back(squares[j] > 0 ? 1 - errors[j] / (squares[j] - sum[j] * sum[j] / count[j]) : NAN);
  return out;
}

}  // namespace psidx
