#include "passes/spectra.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "base/interrupt.hpp"

namespace psidx {
namespace {

constexpr double kPi = 3.14159265358979323846;

/// Blocks transformed before their products are summed: enough that reading the sums is a small part.
constexpr Index kBatch = 20;

struct Plan {
  Index n = 0;             // half of a block's rows
  double cost = HUGE_VAL;  // in flops of a matrix product, for each sample
};

Plan best_plan(Index window, Index channels, Index samples) {
  const double d = double(channels), m = double(window - 1);
  const double room = std::max(1e7, 12 * double(window) * d * d);  // doubles: 80 MB, or some times the sums
  Plan best;
  for (double n = 16;; n *= 2) {
    if (n < 1.5 * m) continue;
    const double held = n * d * (d + 2 * kBatch);
    if (best.n > 0 && held > room) return best;
    // The factors are measured: the cross-spectra, the transform, and the copies around it.
    const double rows = (n + n / std::floor(n / m)) / (n - m);
    const double once = n * d * d * (6 * std::log2(n) + 100) + 20 * held;
    const double copies = std::min(18 + held / 2e5, 40.0);  // as a batch leaves the cache
    const double cost = rows * d * (1.95 * d + 3 * std::log2(n) + copies) + once / double(samples);
    if (cost < 0.98 * best.cost) best = {Index(n), cost};
  }
}

/// A band of rows at a time, whose values stay in the first-level cache.
Indices upper_tiles(Index channels, Index side) {
  const Index band = 3 * side;
  Indices tiles;
  for (Index first = 0; first < channels; first += band)
    for (Index left = first; left < channels; left += side)
      for (Index top = first; top <= left && top < first + band; top += side)
        tiles.insert(tiles.end(), {top, left});
  return tiles;
}

/// The bits of k < n in the opposite order.
Index reversed(Index k, Index n) {
  Index out = 0;
  for (; n > 1; n /= 2, k /= 2) out = 2 * out + k % 2;
  return out;
}

}  // namespace

bool Spectra::pays(Index window, Index channels, Index direct_rows, Index samples) {
  return best_plan(window, channels, samples).cost <
         1.9 * double(direct_rows) * double(channels) * double(window);
}

Spectra::Spectra(Index window, Index channels, Index samples)
    : window_(window),
      channels_(channels),
      n_(best_plan(window, channels, samples).n),
      tiles_(upper_tiles(channels, kernel_.tile_channels)),
      // Rows of an odd number of cache lines do not evict one another.
      halves_(allocated(2 * kBatch, n_ * channels + 8 * (channels / 4 | 1))),
      sums_(zeros(n_ / kernel_.width,
                  size_of(tiles_) * kernel_.tile_channels * kernel_.tile_channels * kernel_.width)) {
  halves_.rightCols(halves_.cols() - n_ * channels).setZero();  // a last tile reads into these
  for (Index node = 0; node < 3 * n_ / 2; ++node) {
    const double angle = kPi * double(reversed(node, 2 * n_)) / double(2 * n_);
    roots_.insert(roots_.end(), {std::cos(angle), std::sin(angle)});
  }
}

void Spectra::add(const double* samples, Index starts) {
  const Index overlap = window_ - 1;
  while (starts > 0) {
    // Fill what is left of the block, unless the overlap would take most of it.
    if (2 * (n_ - overlap) - used_ < std::min(starts, overlap)) {
      transform(true);
      subtract_tails(false);
    }
    const Index taken = std::min(starts, 2 * (n_ - overlap) - used_);
    write(samples, taken + overlap);
    write(nullptr, overlap);
    samples += taken * channels_;
    starts -= taken;
    tails_.insert(tails_.end(), samples, samples + tail_size());
  }
}

/// Null stands for zeros.
void Spectra::write(const double* samples, Index rows) {
  for (Index count = 0; rows > 0; rows -= count, used_ += count) {
    count = std::min(rows, n_ - used_ % n_);
    if (samples)
      std::copy_n(std::exchange(samples, samples + count * channels_), count * channels_, place_of(used_));
    else
      std::fill_n(place_of(used_), count * channels_, 0.0);
  }
}

void Spectra::transform(bool added) {
  write(nullptr, 2 * n_ - used_);
  used_ = 0;
  double* block = place_of(0);
  kernel_.fft(block, place_of(n_), n_ / kernel_.width, kernel_.width * channels_, roots_.data(), 2);
  blocks_.insert(added ? blocks_.begin() + added_++ : blocks_.end(), block);
  if (2 * size_of(blocks_) == halves_.rows()) accumulate();
}

/// In full blocks only, unless it is to take them all.
void Spectra::subtract_tails(bool all) {
  const Index overlap = window_ - 1, in_block = n_ / overlap;
  while (size_of(tails_) >= (all ? 1 : in_block) * tail_size()) {
    for (Index k = 0; k < in_block && !tails_.empty(); ++k) {
      write(&*(tails_.end() - tail_size()), overlap);
      write(nullptr, overlap);
      tails_.resize(tails_.size() - tail_size());
    }
    transform(false);
  }
}

void Spectra::accumulate() {
  Mat scratch = zeros(3 * (channels_ + kernel_.tile_channels) * size_of(blocks_), kernel_.width);
  for (Index root = 0; root < n_ && !blocks_.empty(); root += kernel_.width) {
    if (channels_ > 100) checkpoint();
    kernel_.cross_spectra(
        {blocks_.data(), size_of(blocks_), added_, root * channels_, halves_.cols(), channels_, tiles_.data(),
         size_of(tiles_) / 2, &roots_[2 * n_ + root], scratch.data()},
        &sums_(root / kernel_.width, 0));
  }
  blocks_.clear();
  added_ = 0;
}

// Root k is at the angle pi (4 k + 1) / (2 n), in place reversed(k). Take an entry's two sums as a complex
// number, and let T(l) add those times the roots to the power l. Then the entry has the two parts of T(l) /
// (2 n) at lag l, and its mirror image those of T(-l).
void Spectra::finish(Mat& lags, double sign) {
  if (used_ > 0) transform(true);
  subtract_tails(true);
  accumulate();
  halves_.resize(0, 0);

  Indices order;
  for (Index k = 0; k < n_; ++k) order.push_back(reversed(k, n_));
  Mat turns(window_, 2);
  for (Index l = 0; l < window_; ++l) {
    const double angle = kPi * double(l) / double(2 * n_), c = std::cos(angle), s = std::sin(angle);
    turns.row(l) = sign / double(2 * n_) * Eigen::RowVector2d(c + s, c - s);
  }
  const Index side = kernel_.tile_channels, tile = side * side, width = kernel_.width;
  Mat panel = zeros(2 * n_, (tile + width - 1) / width * width);
  const double* sums = sums_.data();
  for (Index at = 0; at < size_of(tiles_); at += 2, sums += 2 * tile * width) {
    const Index top = tiles_[at], left = tiles_[at + 1];
    checkpoint();
    for (Index k = 0; k < n_; ++k) {
      const double* from = sums + k / width * sums_.cols() + k % width;
      for (Index e = 0; e < tile; ++e) {
        panel(order[k], e) = from[e * width];
        panel(n_ + order[k], e) = from[(tile + e) * width];
      }
    }
    kernel_.fft(&panel(0, 0), &panel(n_, 0), n_, panel.cols(), roots_.data(), 0);
    for (Index l = 0; l < window_; ++l) {
      const Index ahead = order[l], behind = order[-l & (n_ - 1)];
      for (Index i = top; i < std::min(top + side, channels_); ++i)
        for (Index j = std::max(i, left); j < std::min(left + side, channels_); ++j) {
          const Index e = (i - top) * side + j - left;
          lags(i, l * channels_ + j) += turns(l, 0) * panel(ahead, e) + turns(l, 1) * panel(n_ + ahead, e);
          if (i != j)
            lags(j, l * channels_ + i) +=
                turns(l, 1) * panel(behind, e) + turns(l, 0) * panel(n_ + behind, e);
        }
    }
  }
}

}  // namespace psidx
