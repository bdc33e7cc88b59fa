#include "decode/score.hpp"

#include "base/errors.hpp"
#include "base/interrupt.hpp"
#include "psidx/decode.hpp"

namespace psidx {

ScoreSums score(const Signal& z, const Signal& estimate, const Slices& rows) {
  constexpr Index kRowsAtOnce = 16384;
  require_signal("z", z);
  require_aligned("the estimate", estimate, "z", z);
  if (channels_of(z) != channels_of(estimate))
    refuse("z has ", counted(channels_of(z), "channel"), " but the estimate has ", channels_of(estimate));
  const Indices channels = range(0, channels_of(z));
  ScoreSums sums(channels_of(z));
  for (const Slice& slice : rows) {
    if (slice.begin < 0 || slice.end > z.trials.at(slice.trial).samples)
      throw std::out_of_range("no such rows");
    for (Index at = slice.begin; at < slice.end; at += kRowsAtOnce) {
      checkpoint();
      const Slice part{slice.trial, at, std::min(at + kRowsAtOnce, slice.end)};
      for_each_tile({"the estimate", estimate, channels, part},
                    [&](Index first, View tile) { sums.add(z, slice.trial, at + first, tile); });
    }
  }
  return sums;
}

std::vector<double> r2(const Signal& z, const Signal& estimate) {
  return score(z, estimate, slices_of(z)).r2();
}

}  // namespace psidx
