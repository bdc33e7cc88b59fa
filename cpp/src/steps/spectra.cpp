#include "steps/spectra.hpp"

#include <cmath>

#include "base/interrupt.hpp"
#include "kernels/kernels.hpp"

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
      batch_(batch_for(channels)),
      reversed_(length, 0),
      positive_{Mat::Zero(2 * length, padded_)},
      negative_(positive_),
      waiting_(bins_, 4 * batch_ * padded_ + 8),  // padded out of step with the cache's sets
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
  double* re = pair.rows.data();
  double* im = re + length_ * padded_;
  kernels::active().fft(re, im, length_, padded_, twiddles_.data());
  const Index slot = size_of(signs_) * 2 * padded_;
  for (Index k = 0; k < bins_; ++k) {
    const Index up = reversed_[k] * padded_;
    const Index down = reversed_[(length_ - k) % length_] * padded_;
    double* to = &waiting_(k, slot);
    // Frequency -k joins k as its conjugate.
    for (Index j = 0; j < padded_; j += 2)
      for (Index c = j; c < j + 2; ++c) {
        const double values[] = {re[up + c], im[up + c], re[down + c], -im[down + c]};
        to[c] = values[0];
        to[padded_ + c] = values[1];
        to[2 * padded_ + c] = values[2];
        to[3 * padded_ + c] = values[3];
      }
  }
  signs_.insert(signs_.end(), 2, &pair == &positive_ ? 1.0 : -1.0);
  if (size_of(signs_) == 2 * batch_) accumulate();
}

void Spectra::accumulate() {
  const Index rows = 2 * size_of(signs_);
  Mat turned(rows, padded_);
  for (Index k = 0; k < bins_ && rows > 0; ++k) {
    if (channels_ > 100) checkpoint();
    kernels::active().rotate(&waiting_(k, 0), turned.data(), rows / 2, padded_, signs_.data());
    add_product({&sums_(k, 0), channels_, padded_, padded_}, turned.leftCols(channels_).transpose(),
                View(&waiting_(k, 0), rows, padded_));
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
  Mat part(2 * window_, padded_);
  for (Index i = 0; i < channels_; ++i) {
    checkpoint();
    assign_product(part, weights, sums_.middleCols(i * padded_, padded_));
    for (Index l = 0; l < window_; ++l) {
      lags.row(i).segment(l * channels_, channels_) += part.row(l).head(channels_);
      lags.col(l * channels_ + i) += part.row(window_ + l).head(channels_).transpose();
    }
  }
}

}  // namespace psidx
