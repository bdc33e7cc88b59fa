#include "passes/spectra.hpp"

#include <algorithm>
#include <cmath>

#include "base/interrupt.hpp"

namespace psidx {
namespace {

constexpr double kTwoPi = 6.283185307179586476925;

Index pad(Index channels) {
  const Index width = kernels::active().width;
  return (channels + width - 1) / width * width;
}

/// Pairs transformed before their products are summed: enough that reading the sums is a small part.
Index batch_for(Index channels) { return channels > 48 ? 16 : 8; }

}  // namespace

double Spectra::footprint(Index length, Index channels) {
  return double(length / 2 + 1) * double(pad(channels)) * double(channels + 4 * batch_for(channels) + 8);
}

Index Spectra::choose_length(Index window, Index channels, Index direct_rows, Index samples) {
  const double d = double(channels);
  const double p = double(pad(channels));
  const double m = double(window - 1);
  const double room = std::max(5e6, 8 * double(window) * d * d);  // doubles: 40 MB, or a few times the sums
  // Costs are in flops of a matrix product, for each sample. The factors are measured: the cross-spectra, the
  // transform, and the copies around it.
  double least = 2 * double(direct_rows) * d * double(window);
  Index best = 0;
  for (Index length = 16; footprint(length, channels) <= room; length *= 2) {
    const double n = double(length);
    if (n < 3 * m) continue;
    const double rows = (n + n / std::floor(n / (2 * m))) / (n - 2 * m);
    const double once = n * d * p * (2 * double(window) + 40);
    const double cost = rows * p * (2.2 * d + 5 * std::log2(n) + 25) + once / double(samples);
    if (cost >= 0.95 * least) continue;
    least = cost;
    best = length;
  }
  return best;
}

Spectra::Spectra(Index window, Index channels, Index length)
    : window_(window),
      channels_(channels),
      padded_(pad(channels)),
      length_(length),
      bins_(length / 2 + 1),
      reversed_(length, 0),
      positive_{Mat::Zero(2 * length, padded_)},
      negative_(positive_),
      waiting_(batch_for(channels)),
      sums_(Mat::Zero(bins_, channels * padded_)) {
  for (Index k = 0; k < length; ++k) {
    twiddles_.push_back(std::cos(kTwoPi * double(k) / double(length)));
    twiddles_.push_back(-std::sin(kTwoPi * double(k) / double(length)));
    reversed_[k] = reversed_[k / 2] / 2 + (k % 2) * (length / 2);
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
  for (Index i = 0; i < count; ++i)
    std::copy_n(samples + i * channels_, channels_, &pair.rows(pair.used + i, 0));
  pair.rows.middleRows(pair.used + count, window_ - 1).setZero();
  pair.used += needed;
  if (pair.used == 2 * length_) transform(pair);
}

void Spectra::transform(Pair& pair) {
  pair.rows.bottomRows(2 * length_ - pair.used).setZero();
  pair.used = 0;
  kernels::active().fft(&pair.rows(0, 0), &pair.rows(length_, 0), length_, padded_, twiddles_.data());
  pair.rows.swap(waiting_[signs_.size()]);
  signs_.push_back(&pair == &positive_ ? 1 : -1);
  if (pair.rows.size() == 0) pair.rows.setZero(2 * length_, padded_);
  if (signs_.size() == waiting_.size()) accumulate();
}

void Spectra::accumulate() {
  const Index count = size_of(signs_);
  std::vector<const double*> transforms;
  for (const Mat& rows : waiting_) transforms.push_back(rows.data());
  Mat plain(4 * count, padded_), turned(4 * count, padded_);
  for (Index k = 0; k < bins_ && count > 0; ++k) {
    if (channels_ > 100) checkpoint();
    const Index opposite = (length_ - k) % length_;
    kernels::active().gather(
        {transforms.data(), signs_.data(), count, length_, padded_, {reversed_[k], reversed_[opposite]}},
        plain.data(), turned.data());
    add_product({&sums_(k, 0), channels_, padded_, padded_}, turned.leftCols(channels_).transpose(), plain);
  }
  signs_.clear();
}

void Spectra::finish(Mat& lags) {
  for (Pair* pair : {&positive_, &negative_})
    if (pair->used > 0) transform(*pair);
  accumulate();
  // A sum is the spectrum's real part, which is symmetric, less its imaginary part, which is antisymmetric.
  // Its share of lag l is therefore (cos + sin) / 2 of itself and (cos - sin) / 2 of its transpose.
  Mat weights(2 * window_, bins_);
  for (Index l = 0; l < window_; ++l)
    for (Index k = 0; k < bins_; ++k) {
      const double share = (k == 0 || k == bins_ - 1 ? 0.25 : 0.5) / double(length_);
      const Index at = 2 * (k * l % length_);
      weights(l, k) = share * (twiddles_[at] - twiddles_[at + 1]);
      weights(window_ + l, k) = share * (twiddles_[at] + twiddles_[at + 1]);
    }
  // Several channels at a time, so that the transposes fill whole cache lines.
  constexpr Index kGroup = 8;
  for (Index first = 0; first < channels_; first += kGroup) {
    checkpoint();
    const Index count = std::min(kGroup, channels_ - first);
    Mat part = mul(weights, sums_.middleCols(first * padded_, count * padded_));
    const auto block = [&](Index row) { return as_block({&part(row, 0), count, channels_, padded_}); };
    for (Index l = 0; l < window_; ++l) {
      lags.block(first, l * channels_, count, channels_) += block(l);
      lags.middleCols(l * channels_ + first, count) += block(window_ + l).transpose();
    }
  }
}

}  // namespace psidx
