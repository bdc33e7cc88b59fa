// The sums behind a score, where z was measured:  R2 = 1 - sum (z - estimate)^2 / sum (z - mean)^2
#pragma once

#include <tuple>

#include "passes/recording.hpp"

namespace psidx {

/// By channel.
struct ScoreSums {
  /// Sums about `origin`, the first value, so that an offset costs no digits.
  struct Spread {
    Vec origin, sum, squares;
    auto fields() { return std::tie(origin, sum, squares); }
  };

  Vec count, errors;
  Spread truth, estimate;
  Vec products;  // of the two, each about its origin

  explicit ScoreSums(Index channels = 0);

  /// The estimates of a trial of z, from row `begin` on.
  void add(const Signal& z, Index trial, Index begin, View estimates, const Cleaning* cleaning = nullptr);
  void merge(const ScoreSums& other);
  void scale(double times);

  /// For either of the two. They are NaN for a channel that was never measured.
  [[nodiscard]] Vec mean(const Spread& of) const { return of.origin + of.sum.cwiseQuotient(count); }
  [[nodiscard]] Vec variance(const Spread& of) const;
  /// These are also NaN where z is constant, and the correlation where the estimate is.
  [[nodiscard]] std::vector<double> r2() const;
  [[nodiscard]] std::vector<double> correlation() const;

  auto fields() { return std::tie(count, errors, truth, estimate, products); }
};

/// Over these rows of z, and of an estimate that must have z's shape.
[[nodiscard]] ScoreSums score(const Signal& z, const Signal& estimate, const Slices& rows);

}  // namespace psidx
