#include "base/interrupt.hpp"
#include "linalg/triangular.hpp"
#include "psid/screen.hpp"

namespace psidx {
namespace {

/// Shares of a channel's variance. Sums of products cannot tell the first from nothing. A channel with the
/// second to itself is kept, however coarsely it was stored.
constexpr double kUnresolved = 1e-11;
constexpr double kInformative = 1e-4;
/// A lag with less of its channel's variance is constant, up to the rounding of the sums.
constexpr double kConstant = 1e-13;
/// Holes left at zero are never taken to explain more of it than this.
constexpr double kMostFromHoles = 0.01;

}  // namespace

// A Cholesky factorization that passes over each channel whose pivot is mere rounding.
Dependence find_dependent(In covariance, const Vec& rounding, const Vec& deviation) {
  const Index n = covariance.rows;
  Dependence d;
  Mat factor = Mat::Zero(n, n), coefficients = Mat::Zero(n, n);
  for (Index j = 0; j < n; ++j) {
    checkpoint();
    const Index rank = size_of(d.kept);
    Vec column = pick(covariance, d.kept, {j});
    solve_upper_transposed(factor.topLeftCorner(rank, rank), column);
    const double left = covariance(j, j) - column.squaredNorm();
    const double variance = deviation[j] * deviation[j];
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

Mat find_flat_lags(const LaggedSums& m, const Vec& deviation, const Vec& holes) {
  const Index n = deviation.size();
  Mat flat(m.window, n);
  const Mat means = m.window_sums() / double(m.count);
  const auto judge = [&](Index sample, Index, const Mat& block) {
    for (Index j = 0; j < n; ++j) {
      const double mean = means(sample, j);
      const double usual = deviation[j] * deviation[j];
      // Holes give a constant a second value, and so a little variance.
      const double from_holes = std::min(2 * mean * mean * holes[j] / (1 - holes[j]), kMostFromHoles * usual);
      flat(sample, j) = block(j, j) / double(m.count) - mean * mean < kConstant * usual + from_holes;
    }
  };
  m.for_each_block([](Index a, Index b) { return a == b; }, judge);
  return flat;
}

}  // namespace psidx
