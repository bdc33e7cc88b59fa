#include "passes/score.hpp"

#include <algorithm>
#include <cmath>

#include "base/errors.hpp"
#include "base/interrupt.hpp"
#include "psidx/uncertainty.hpp"

namespace psidx {

ScoreSums::ScoreSums(Index channels)
    : count(Vec::Zero(channels)),
      errors(count),
      truth{count, count, count},
      estimate(truth),
      products(count) {}

void ScoreSums::add(const Signal& z, Index trial, Index begin, View estimates, const Cleaning* cleaning) {
  const Indices channels = range(0, count.size());
  const Rows rows{"z", z, channels, {trial, begin, begin + estimates.rows}, cleaning};
  for_each_tile(rows, [&](Index first, View tile) {
    for (Index j = 0; j < tile.cols; ++j)
      for (Index i = 0; count[j] == 0 && i < tile.rows; ++i) {
        if (std::isnan(tile(i, j))) continue;
        truth.origin[j] = tile(i, j);
        estimate.origin[j] = estimates(first + i, j);
        break;
      }
    kernels::active().compare({tile.data,
                               estimates.data + first * estimates.row_stride,
                               tile.row_stride,
                               estimates.row_stride,
                               tile.rows,
                               tile.cols,
                               {truth.origin.data(), estimate.origin.data()},
                               {count.data(), errors.data(), truth.sum.data(), truth.squares.data(),
                                estimate.sum.data(), estimate.squares.data(), products.data()}});
    if (!truth.squares.allFinite()) require_finite(rows, first, tile, false);
  });
}

void ScoreSums::merge(const ScoreSums& other) {
  const Vec& n = other.count;
  // Returns how far the other's origin lies from this one's.
  const auto merge_spread = [&](Spread& own, const Spread& more) {
    own.origin = (count.array() == 0).select(more.origin, own.origin);
    const Vec shift = (n.array() == 0).select(0, more.origin - own.origin);
    own.squares += more.squares + shift.cwiseProduct(2 * more.sum + n.cwiseProduct(shift));
    own.sum += more.sum + n.cwiseProduct(shift);
    return shift;
  };
  const Vec a = merge_spread(truth, other.truth);
  const Vec b = merge_spread(estimate, other.estimate);
  products += other.products + a.cwiseProduct(other.estimate.sum + n.cwiseProduct(b)) +
              b.cwiseProduct(other.truth.sum);
  count += n;
  errors += other.errors;
}

void ScoreSums::scale(double times) {
  for (Vec* sums : {&count, &errors, &truth.sum, &truth.squares, &estimate.sum, &estimate.squares, &products})
    *sums *= times;
}

Vec ScoreSums::variance(const Spread& of) const {
  return (of.squares - of.sum.cwiseAbs2().cwiseQuotient(count)).cwiseQuotient(count);
}

std::vector<double> ScoreSums::r2() const {
  const Vec total = variance(truth).cwiseProduct(count);
  std::vector<double> out;
  for (Index j = 0; j < count.size(); ++j) out.push_back(total[j] > 0 ? 1 - errors[j] / total[j] : NAN);
  return out;
}

std::vector<double> ScoreSums::correlation() const {
  const Vec sizes = variance(truth).cwiseSqrt().cwiseProduct(variance(estimate).cwiseSqrt());
  std::vector<double> out;
  for (Index j = 0; j < count.size(); ++j) {
    const double covariance = (products[j] - truth.sum[j] * estimate.sum[j] / count[j]) / count[j];
    out.push_back(sizes[j] > 0 ? covariance / sizes[j] : NAN);
  }
  return out;
}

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
