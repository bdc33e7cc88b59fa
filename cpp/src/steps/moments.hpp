// The Gram matrix of all windows, held as lagged sums.
#pragma once

#include <functional>

#include "linalg/dense.hpp"

namespace psidx {

class Archive;

/// For windows of `window` samples c[t], .., c[t + window - 1], block (a, b) of the Gram matrix is the sum of
/// c[t + a] c[t + b]'. Only block row 0 is summed. Each step down a diagonal shifts every run of consecutive
/// windows by one sample, which adds a product from the run's tail and drops one from its head.
///
/// Only the channels from `first` on appear in the rows of a block.
struct Moments {
  Index window = 0, channels = 0, first = 0;
  Index count = 0;  // windows
  Mat lags;         // (channels - first, window * channels)
  Vec sum;          // of c[t]

  /// Heads and tails, each window - 1 samples. When they would take more room than their products, they are
  /// folded into those, so memory does not grow with the number of trials or gaps.
  std::vector<double> heads, tails;
  Mat folded;
  Vec edge_sum;  // tails less heads

  /// The same as block (0, 0), `sum` and `count`, for the usable samples that start no window.
  Mat rest;
  Vec rest_sum;
  Index rest_count = 0;

  Moments() = default;
  Moments(Index window_length, Index channel_count, Index first_channel);

  void add_edge(const double* samples, bool tail);
  void merge(const Moments& other);
  /// Becomes the moments of c - shift. Needs whole trials, and first = 0.
  void recentre(const Vec& shift);

  /// Calls visit(a, b, block) for each a <= b that is wanted.
  void for_each_block(const std::function<bool(Index, Index)>& wanted,
                      const std::function<void(Index, Index, const Mat&)>& visit) const;
  /// (window, channels): the sum of each entry over the windows. Needs first = 0.
  [[nodiscard]] Mat window_sums() const;
  /// Over all usable samples. Needs first = 0.
  [[nodiscard]] Mat sample_gram() const { return lags.leftCols(channels) + rest; }

 private:
  [[nodiscard]] Index edge_size() const { return (window - 1) * channels; }
  void fold_if_large();
};

void records(Archive& archive, Moments& m);

}  // namespace psidx
