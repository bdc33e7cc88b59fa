#include "passes/spectra.hpp"

#include <algorithm>
#include <cmath>

#include "base/interrupt.hpp"

namespace psidx {
namespace {

constexpr double kTwoPi = 6.283185307179586476925;

/// More lags than this come from the spectra by a transform, and not by a matrix product.
constexpr Index kLongestDirect = 100;

Index pad(Index channels) {
  const Index width = kernels::active().width;
  return (channels + width - 1) / width * width;
}

/// Pairs transformed before their products are summed: enough that reading the sums is a small part.
Index batch_for(Index channels) { return channels > 48 ? 24 : 8; }

struct Plan {
  Index length = 0;        // of a block
  double cost = HUGE_VAL;  // in flops of a matrix product, for each sample
};

Plan best_plan(Index window, Index channels, Index samples) {
  const double d = double(channels);
  const double p = double(pad(channels));
  const double m = double(window - 1);
  const double room = std::max(5e6, 16 * double(window) * d * d);  // doubles: 40 MB, or some times the sums
  Plan best;
  for (double n = 16; best.length == 0 || (n / 2 + 1) * p * (d + 4 * double(batch_for(channels)) + 8) <= room;
       n *= 2) {
    if (n < 3 * m) continue;
    // The factors are measured: the cross-spectra, the transform, and the copies around it.
    const double rows = (n + n / std::floor(n / (2 * m))) / (n - 2 * m);
    const double once = n * d * p * (2 * double(std::min(window, kLongestDirect)) + 40);
    const double copies = std::min(20 + n * p / 1200, 180.0);  // as a batch leaves the cache
    const double cost = rows * p * (2.2 * d + 5 * std::log2(n) + copies) + once / double(samples);
    if (cost < 0.98 * best.cost) best = {Index(n), cost};
  }
  return best;
}

}  // namespace

bool Spectra::pays(Index window, Index channels, Index direct_rows, Index samples) {
  return best_plan(window, channels, samples).cost <
         1.9 * double(direct_rows) * double(channels) * double(window);
}

Spectra::Spectra(Index window, Index channels, Index samples)
    : window_(window),
      channels_(channels),
      padded_(pad(channels)),
      length_(best_plan(window, channels, samples).length),
      bins_(length_ / 2 + 1),
      reversed_(length_, 0),
      positive_{Mat::Zero(2 * length_, padded_)},
      negative_(positive_),
      waiting_(batch_for(channels)),
      total_(Vec::Zero(padded_)),
      sums_(zeros(bins_, channels * padded_)) {
  for (Index k = 0; k < length_; ++k) {
    twiddles_.push_back(std::cos(kTwoPi * double(k) / double(length_)));
    twiddles_.push_back(-std::sin(kTwoPi * double(k) / double(length_)));
    reversed_[k] = reversed_[k / 2] / 2 + (k % 2) * (length_ / 2);
  }
}

void Spectra::add(const double* samples, Index starts) {
  const Index overlap = window_ - 1;
  while (starts > 0) {
    // Fill what is left of the current block, unless the overlap would take most of it.
    Index room = length_ - positive_.used % length_ - 2 * overlap;
    if (room < std::min(starts, overlap)) room = length_ - 2 * overlap;
    const Index taken = std::min(starts, room);
    place(samples, taken + overlap, positive_);
    samples += taken * channels_;
    starts -= taken;
    place(samples, overlap, negative_);
  }
}

void Spectra::place(const double* samples, Index count, Pair& pair) {
  const Index needed = count + window_ - 1;
  if (const Index left = length_ - pair.used % length_; left < needed) {
    pair.rows.middleRows(pair.used, left).setZero();
    pair.used += left;
  }
  if (pair.used == 2 * length_) transform(pair);
  // Padding columns were zero at the start, and a transform leaves them so.
  kernels::active().copy_rows(samples, channels_, &pair.rows(pair.used, 0), padded_, count, channels_);
  pair.rows.middleRows(pair.used + count, window_ - 1).setZero();
  pair.used += needed;
  if (pair.used == 2 * length_) transform(pair);
}

void Spectra::transform(Pair& pair) {
  pair.rows.bottomRows(2 * length_ - pair.used).setZero();
  pair.used = 0;
  kernels::active().fft(&pair.rows(0, 0), &pair.rows(length_, 0), length_, padded_, twiddles_.data());
  const double sign = &pair == &positive_ ? 1 : -1;
  total_ += sign * (pair.rows.row(0) + pair.rows.row(length_));
  pair.rows.swap(waiting_[signs_.size()]);
  signs_.push_back(sign);
  if (pair.rows.size() == 0) pair.rows.setZero(2 * length_, padded_);
  if (signs_.size() == waiting_.size()) accumulate();
}

void Spectra::accumulate() {
  const Index count = size_of(signs_);
  std::vector<const double*> transforms;
  for (const Mat& rows : waiting_) transforms.push_back(rows.data());
  Mat plain(4 * count, padded_), turned(4 * count, padded_);
  // In the order of the transforms' rows, where the frequencies up to half come in row 1 and the even rows.
  const auto opposite = [&](Index row) { return reversed_[-reversed_[row] & (length_ - 1)]; };
  for (Index row = 0, next = 1; row < length_ && count > 0; row = next, next = row / 2 * 2 + 2) {
    const Index later = next < length_ ? next : 0;
    if (channels_ > 100) checkpoint();
    const Index k = reversed_[row];
    kernels::active().gather({transforms.data(),
                              signs_.data(),
                              count,
                              length_,
                              padded_,
                              {row, opposite(row)},
                              {later, opposite(later)}},
                             plain.data(), turned.data());
    add_product({&sums_(k, 0), channels_, padded_, padded_}, turned.leftCols(channels_).transpose(), plain);
  }
  signs_.clear();
}

// A sum is the spectrum's real part, which is symmetric, less its imaginary part, which is antisymmetric. Its
// share of lag l is therefore (cos + sin) / 2 of itself, in row l, and (cos - sin) / 2 of its transpose, in
// row window + l. `weights` hold those, unless a transform is faster.
Mat Spectra::to_lags(In sums, const Mat& weights) const {
  if (weights.size()) return mul(weights, sums);
  Mat parts = above(sums, zeros(2 * length_ - bins_, sums.cols));
  kernels::active().fft(&parts(0, 0), &parts(length_, 0), length_, sums.cols, twiddles_.data());
  Mat out(2 * window_, sums.cols);
  for (Index l = 0; l < window_; ++l) {
    out.row(l) = parts.row(reversed_[l]) - parts.row(length_ + reversed_[l]);
    out.row(window_ + l) = parts.row(reversed_[l]) + parts.row(length_ + reversed_[l]);
  }
  return out;
}

void Spectra::finish(Mat& lags, double sign) {
  for (Pair* pair : {&positive_, &negative_})
    if (pair->used > 0) transform(*pair);
  accumulate();
  for (Index k : {Index{0}, bins_ - 1}) sums_.row(k) /= 2;
  const double share = sign / 2 / double(length_);

  Mat weights(window_ > kLongestDirect ? 0 : 2 * window_, bins_);
  for (Index l = 0; l < weights.rows() / 2; ++l)
    for (Index k = 0; k < bins_; ++k) {
      const Index at = 2 * (k * l % length_);
      weights(l, k) = twiddles_[at] - twiddles_[at + 1];
      weights(window_ + l, k) = twiddles_[at] + twiddles_[at + 1];
    }

  // Several channels at a time fill whole cache lines in the transposes, but a transform must stay in the
  // cache.
  const Index group = weights.size() ? 8 : 1;
  for (Index first = 0; first < channels_; first += group) {
    checkpoint();
    const Index count = std::min(group, channels_ - first);
    Mat part = to_lags(sums_.middleCols(first * padded_, count * padded_), weights);
    const auto block = [&](Index row) { return as_block({&part(row, 0), count, channels_, padded_}); };
    for (Index l = 0; l < window_; ++l) {
      lags.block(first, l * channels_, count, channels_) += share * block(l);
      lags.middleCols(l * channels_ + first, count) += share * block(window_ + l).transpose();
    }
  }
}

}  // namespace psidx
