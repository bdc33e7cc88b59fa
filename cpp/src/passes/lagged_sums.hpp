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

#include <cmath>

#include "passes/runner.hpp"

namespace psidx {

struct LaggedSums {
  /// Of a window, less the last.
  struct Samples {
    Index begin, end;
  };

  Index window = 0, channels = 0;
  Index first = 0;         // a block has rows only for the channels from this one on
  Index count = 0;         // windows
  Mat lags;                // [G(0, 0), G(0, 1), ..]: (channels - first, window * channels)
  Vec sum;                 // of c[t]
  Vec centre;              // what was taken off the samples
  Mat imputed_covariance;  // what y's causally imputed values lack, summed over the usable rows; or empty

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
  /// Of the windows alone: the edges and the rest are dropped.
  void scale(double times);
  /// Becomes the sums about another centre. Needs whole trials, and first = 0.
  void recentre(const Vec& to);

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

  auto fields() {
    return std::tie(window, channels, first, count, lags, sum, centre, imputed_covariance, heads, tails,
                    edge_products, edge_sum, rest, rest_sum, rest_count);
  }

 private:
  [[nodiscard]] Index edge_size() const { return (window - 1) * channels; }
  void compress_edges();
};

struct LaggedSumsRequest : Request {
  using Result = LaggedSums;
  using Request::Request;

  /// Unless this is empty, z is replaced by z less this estimate of it. The products of y with y are then
  /// left out, since they are known already.
  Readout estimate;
  bool forward = false;  // unless the windows will be read forward, which needs y's products with later z
  Vec slack;  // by column, or empty for none: how far off the centre of sums that serve this may be

  [[nodiscard]] const char* stage() const override { return "moments"; }
  [[nodiscard]] double result_size() const override {
    return double(reading.window) * std::pow(reading.width(), 2);
  }
  [[nodiscard]] bool served_by(const Request& other) const override;
  [[nodiscard]] std::optional<Influence> influence(double forgotten) const override {
    if (estimate.on_states.size() == 0) return Influence{reading.window - 1, 0};
    return influence_of(recursions, forgotten, 2 * reading.window);
  }
  [[nodiscard]] WorkerPtr worker(const Assignment& assignment) const override;
  auto fields() { return std::tie(estimate, forward); }
};

}  // namespace psidx
