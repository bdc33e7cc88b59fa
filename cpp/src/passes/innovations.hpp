// The request for a predictor's innovations: how large they are, and how far from white.
#pragma once

#include "passes/runner.hpp"

namespace psidx {

/// A channel's innovation over its standard deviation is v, which is 0 where y was not measured.
struct InnovationSums {
  static constexpr Index kLags = 10;

  double square = 0, log_det = 0;  // of all channels together: kalman/likelihood.hpp
  Vec count, squares;              // by channel: the values measured, and the sum of v^2
  Vec log_variances;
  Mat products, squared_products;  // (lags, channels): the sums of v[k] v[k - lag], and of its square

  explicit InnovationSums(Index channels = 0);
  void merge(const InnovationSums& other) { add_fields(*this, other); }
  auto fields() {
    return std::tie(square, log_det, count, squares, log_variances, products, squared_products);
  }

  /// By channel, the mean over lags of products^2 / squared_products. Each of those is chi-squared with one
  /// degree of freedom if v is white, even where its variance changes. NaN if no lag has a product.
  [[nodiscard]] Vec whiteness() const;
  /// By channel, the mean square of the autocorrelations less what chance gives, so it can be negative.
  [[nodiscard]] Vec squared_correlation() const;
};

/// The reading is of y and u, with a halo of at least kLags, and the recursions are causal.
struct InnovationsRequest : Request {
  using Result = InnovationSums;
  using Request::Request;

  bool joint = true;   // without it `square` and `log_det` stay zero, and no work grows with ny^2
  Index settling = 0;  // rows left out at the start of a trial, though never over half of it

  [[nodiscard]] const char* stage() const override { return "innovations"; }
  [[nodiscard]] WorkerPtr worker(const Assignment& assignment) const override;
  auto fields() { return std::tie(joint, settling); }
};

}  // namespace psidx
