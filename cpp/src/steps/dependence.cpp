#include "steps/dependence.hpp"

#include "base/interrupt.hpp"
#include "linalg/triangular.hpp"

namespace psidx {

Dependence find_dependent(In covariance, const Vec& rounding, const Vec& spread) {
  // Shares of a channel's variance: below the first, moments cannot tell it from nothing; above the second,
  // it is kept however coarsely it was stored.
  constexpr double kUnresolved = 1e-11, kInformative = 1e-4;
  const Index n = covariance.rows;
  Dependence d;
  Mat factor = Mat::Zero(n, n), coefficients = Mat::Zero(n, n);
  for (Index j = 0; j < n; ++j) {
    checkpoint();
    const Index rank = size_of(d.kept);
    Vec column = pick(covariance, d.kept, {j});
    solve_upper_transposed(factor.topLeftCorner(rank, rank), column);
    const double left = covariance(j, j) - column.squaredNorm(), variance = spread[j] * spread[j];
    if (left < kInformative * variance) {
      Vec weights = column;
      solve_upper(factor.topLeftCorner(rank, rank), weights);
      double noise = rounding[j] * rounding[j];
      for (Index k = 0; k < rank; ++k) noise += std::pow(weights[k] * rounding[d.kept[k]], 2);
      if (left < std::max(kUnresolved * variance, 4 * noise)) {
        coefficients.row(size_of(d.dropped)).head(rank) = weights;
        d.dropped.push_back(j);
        continue;
      }
    }
    factor.col(rank).head(rank) = column;
    factor(rank, rank) = std::sqrt(left);
    d.kept.push_back(j);
  }
  d.coefficients = coefficients.topLeftCorner(size_of(d.dropped), size_of(d.kept));
  return d;
}

Mat find_flat_lags(const Moments& m, const Vec& spread, const Vec& holes) {
  const Index n = spread.size();
  Mat flat(m.window, n);
  const Mat means = m.window_sums() / double(m.count);
  const auto judge = [&](Index sample, Index, const Mat& block) {
    for (Index j = 0; j < n; ++j) {
      const double mean = means(sample, j), usual = spread[j] * spread[j];
      // Holes give a constant a second value, and so a little variance.
      const double from_holes = std::min(2 * mean * mean * holes[j] / (1 - holes[j]), 0.01 * usual);
      flat(sample, j) = block(j, j) / double(m.count) - mean * mean < 1e-13 * usual + from_holes;
    }
  };
  m.for_each_block([](Index a, Index b) { return a == b; }, judge);
  return flat;
}

}  // namespace psidx
