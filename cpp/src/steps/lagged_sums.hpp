// The Gram matrix of a block Hankel matrix, without the Hankel matrix.
//
// A window holds the samples c[t], .., c[t + window - 1]. Block (a, b) of the windows' Gram matrix is
//
//   G(a, b) = sum over windows t of c[t + a] c[t + b]'
//
// Only the lagged sums G(0, b) are summed. A step down a diagonal shifts each run of consecutive windows by
// one sample, which adds a product from the run's tail and drops one from its head:
//
//   G(a + 1, b + 1) = G(a, b) + sum over runs of (tail[a] tail[b]' - head[a] head[b]')
#pragma once

#include <functional>

#include "linalg/dense.hpp"

namespace psidx {

struct LaggedSums {
  /// Of a window, less the last.
  struct Samples {
    Index begin, end;
  };

  Index window = 0, channels = 0;
  Index first = 0;  // a block has rows only for the channels from this one on
  Index count = 0;  // windows
  Mat lags;         // [G(0, 0), G(0, 1), ..]: (channels - first, window * channels)
  Vec sum;          // of c[t]

  /// A head or a tail is window - 1 samples. Once they would take more room than their products, only the
  /// products are kept, so memory does not grow with the number of trials or gaps.
  std::vector<double> heads, tails;
  Mat edge_products;
  Vec edge_sum;  // tails less heads

  /// The same as G(0, 0), `sum` and `count`, for the usable samples that start no window.
  Mat rest;
  Vec rest_sum;
  Index rest_count = 0;

  LaggedSums() = default;
  LaggedSums(Index window_length, Index channel_count, Index first_channel);

  void add_edge(const double* samples, bool tail);
  void merge(const LaggedSums& other);
  /// Becomes the sums of c - shift. Needs whole trials, and first = 0.
  void recentre(const Vec& shift);

  /// The sums of these channels alone. Needs first = 0.
  [[nodiscard]] LaggedSums of_channels(const Indices& kept) const;

  /// Calls visit(a, b, G(a, b)) for each a <= b that is wanted.
  void for_each_block(const std::function<bool(Index, Index)>& wanted,
                      const std::function<void(Index, Index, const Mat&)>& visit) const;
  /// G v, in the rows of the samples that are wanted. v is zero but in the samples that are given. Needs
  /// first = 0.
  [[nodiscard]] Mat times(const Mat& v, Samples given, Samples wanted) const;
  /// (window, channels): the sum of each entry over the windows. Needs first = 0.
  [[nodiscard]] Mat window_sums() const;
  /// The Gram matrix of [c, 1] over all usable samples. Needs first = 0.
  [[nodiscard]] Mat sample_gram() const;
  [[nodiscard]] Index samples() const { return count + rest_count; }

 private:
  [[nodiscard]] Index edge_size() const { return (window - 1) * channels; }
  void compress_edges();
};

}  // namespace psidx
