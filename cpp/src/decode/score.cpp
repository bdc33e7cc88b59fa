#include "decode/score.hpp"

#include <cmath>

#include "errors.hpp"
#include "interrupt.hpp"
#include "psidx/decode.hpp"

namespace psidx {

Score::Score(const Signal& z)
    : z_(z),
      channels_(range(0, channels_of(z))),
      count_(Vec::Zero(channels_of(z))),
      origin_(count_),
      sum_(count_),
      squares_(count_),
      errors_(count_) {}

void Score::add(Index trial, Index begin, View estimates) {
  const Rows rows{"z", z_, channels_, trial, begin, begin + estimates.rows};
  for_each_tile(rows, [&](Index first, View tile) {
    require_finite(rows, first, tile, false);
    for (Index i = 0; i < tile.rows; ++i)
      for (Index j = 0; j < tile.cols; ++j) {
        const double value = tile(i, j), error = value - estimates(first + i, j);
        if (std::isnan(value)) continue;
        if (count_[j]++ == 0) origin_[j] = value;
        const double deviation = value - origin_[j];
        sum_[j] += deviation, squares_[j] += deviation * deviation, errors_[j] += error * error;
      }
  });
}

std::vector<double> Score::r2() const {
  std::vector<double> out;
  for (Index j : channels_)
    out.push_back(squares_[j] > 0 ? 1 - errors_[j] / (squares_[j] - sum_[j] * sum_[j] / count_[j]) : NAN);
  return out;
}

std::vector<double> r2(const Signal& z, const Signal& estimate) {
  require_signal("z", z);
  require_aligned("the estimate", estimate, "z", z);
  if (channels_of(z) != channels_of(estimate))
    refuse("z has ", counted(channels_of(z), "channel"), " but the estimate has ", channels_of(estimate));
  Score score(z);
  const Indices channels = range(0, channels_of(z));
  for (Index trial = 0; trial < size_of(z.trials); ++trial)
    for (Index begin = 0, n = z.trials[trial].samples; begin < n; begin += 16384) {
      checkpoint();
      for_each_tile({"the estimate", estimate, channels, trial, begin, std::min(begin + 16384, n)},
                    [&](Index first, View tile) { score.add(trial, begin + first, tile); });
    }
  return score.r2();
}

}  // namespace psidx
