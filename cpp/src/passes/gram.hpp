// The Gram matrix, or the R factor, of a model's states and the signals: what every regression is made from.
#pragma once

#include <cmath>

#include "passes/runner.hpp"

namespace psidx {

/// Of the features [states, y, u, z, later u and z, 1], or of some entries of the windows.
struct GramSums {
  Mat gram;  // its upper triangle; empty if there is a factor
  Mat factor;
  Mat pairs;  // upper triangle: the samples at which both of two columns were measured
  /// With C(b) the sum over whole windows of x[t] c[t + b]': C(window - 1), and for each b side by side, the
  /// sum over runs of windows of x[tail] tail[b]' - x[head] head[b]'. Each C(b) follows: psid/readouts.cpp.
  Mat last_lag, edges;

  void merge(const GramSums& other);
  void scale(double times) { scale_fields(*this, times); }
  auto fields() { return std::tie(gram, factor, pairs, last_lag, edges); }
};

struct GramRequest : Request {
  using Result = GramSums;
  using Request::Request;

  enum class Form {
    gram,
    state_rows,  // the same, but only the states' rows: the rest is known from the lagged sums
    factor,
    windows,   // the first `pivots` rows of the factor of the `entries`
    whitened,  // psid/prewhitening.cpp: `gram` has the edges' products, and `last_lag` the sum of Y w'
  };

  Form form = Form::gram;
  bool whole_z = true;  // take only the usable rows that have all of z
  Index leads = 0;      // later samples of u and z; they need Form::factor
  Index known = 0;      // leave out the products of this many states with themselves and the samples
  bool with_lags = false, with_pairs = false;
  Indices entries;
  Index pivots = 0;
  std::vector<Mat> whitening;  // U^-1, for each channel of [y, u]

  [[nodiscard]] Index columns() const;
  [[nodiscard]] const char* stage() const override { return form >= Form::windows ? "QR" : "read-outs"; }
  [[nodiscard]] double result_size() const override { return std::pow(columns(), 2); }
  [[nodiscard]] std::optional<Influence> influence(double forgotten) const override {
    if (form >= Form::factor) return std::nullopt;
    return influence_of(recursions, forgotten, with_lags ? reading.window : 0);
  }
  [[nodiscard]] WorkerPtr worker(const Assignment& assignment) const override;
  auto fields() {
    return std::tie(form, whole_z, leads, known, with_lags, with_pairs, entries, pivots, whitening);
  }
};

}  // namespace psidx
