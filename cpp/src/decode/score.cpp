#include "decode/score.hpp"

#include <cmath>

#include "base/errors.hpp"
#include "base/interrupt.hpp"
#include "io/archive.hpp"
#include "psidx/decode.hpp"

namespace psidx {

void ScoreSums::merge(const ScoreSums& other) {
  for (Index j = 0; j < count.size(); ++j) {
    if (other.count[j] == 0) continue;
    if (count[j] == 0) origin[j] = other.origin[j];
    const double shift = other.origin[j] - origin[j];
    squares[j] += other.squares[j] + shift * (2 * other.sum[j] + other.count[j] * shift);
    sum[j] += other.sum[j] + other.count[j] * shift;
    count[j] += other.count[j], errors[j] += other.errors[j];
  }
}

std::vector<double> ScoreSums::r2() const {
  std::vector<double> out;
  for (Index j = 0; j < count.size(); ++j)
    out.push_back(squares[j] > 0 ? 1 - errors[j] / (squares[j] - sum[j] * sum[j] / count[j]) : NAN);
  return out;
}

void records(Archive& archive, ScoreSums& s) {
  archive("count", s.count), archive("origin", s.origin), archive("sum", s.sum);
  archive("squares", s.squares), archive("errors", s.errors);
}

Score::Score(const Signal& z) : z_(z), channels_(range(0, channels_of(z))) {
  const Vec zero = Vec::Zero(channels_of(z));
  sums_ = {zero, zero, zero, zero, zero};
}

void Score::add(Index trial, Index begin, View estimates) {
  const Rows rows{"z", z_, channels_, trial, begin, begin + estimates.rows};
  for_each_tile(rows, [&](Index first, View tile) {
    require_finite(rows, first, tile, false);
    for (Index i = 0; i < tile.rows; ++i)
      for (Index j = 0; j < tile.cols; ++j) {
        const double value = tile(i, j), error = value - estimates(first + i, j);
        if (std::isnan(value)) continue;
        if (sums_.count[j]++ == 0) sums_.origin[j] = value;
        const double deviation = value - sums_.origin[j];
        sums_.sum[j] += deviation, sums_.squares[j] += deviation * deviation;
        sums_.errors[j] += error * error;
      }
  });
}

void Score::add(const Signal& estimate, Index trial, Index begin, Index end) {
  for (Index at = begin; at < end; at += 16384) {
    checkpoint();
    for_each_tile({"the estimate", estimate, channels_, trial, at, std::min(at + 16384, end)},
                  [&](Index first, View tile) { add(trial, at + first, tile); });
  }
}

void require_comparable(const Signal& z, const Signal& estimate) {
  require_signal("z", z);
  require_aligned("the estimate", estimate, "z", z);
  if (channels_of(z) != channels_of(estimate))
    refuse("z has ", counted(channels_of(z), "channel"), " but the estimate has ", channels_of(estimate));
}

std::vector<double> r2(const Signal& z, const Signal& estimate) {
  require_comparable(z, estimate);
  Score score(z);
  for (Index trial = 0; trial < size_of(z.trials); ++trial)
    score.add(estimate, trial, 0, z.trials[trial].samples);
  return score.r2();
}

}  // namespace psidx
