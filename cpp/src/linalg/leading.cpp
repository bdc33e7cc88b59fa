#include "linalg/leading.hpp"

#include <cmath>
#include <random>

#include "base/errors.hpp"
#include "base/interrupt.hpp"

namespace psidx {
namespace {

/// A length under this share of the greatest singular value is rounding: it is half of double's epsilon.
constexpr double kRounding = 1e-16;
/// The relative residual of a converged vector: a few hundred roundings, which long products can reach.
constexpr double kConverged = 1e-13;
/// The same for a spare value. Its error goes as the square of this over its gap, which leaves four digits.
constexpr double kSpareConverged = 1e-3;
/// About the chance that the search for a missed value overlooks one. Each decade costs a step or two.
constexpr double kOverlooked = 1e-6;

/// Orthonormal vectors, one in each row.
class LanczosVectors {
 public:
  explicit LanczosVectors(Index length) : rows_(0, length) {}

  /// Adds the part of v that is orthogonal to the vectors so far, and returns its length. If that is under
  /// `floor`, the Krylov space is exhausted: a random direction goes in instead, with length zero.
  double extend(Vec v, double floor) {
    orthogonalize(v, count_);
    double length = v.norm();
    if (!std::isfinite(length))
      fail_numerically("a singular value decomposition met a value that is not finite; rescale the input");
    if (length <= floor) {
      length = 0;
      v = random_vector();
      orthogonalize(v, count_);
    }
    if (count_ == rows_.rows()) rows_.conservativeResize(2 * count_ + 32, rows_.cols());
    rows_.row(count_++) = v.normalized();
    return length;
  }

  /// Removes v's part in the first `count` vectors by Gram-Schmidt, again while that cancels most of v.
  void orthogonalize(Vec& v, Index count) const {
    for (int round = 0; round < 4; ++round) {
      const double before = v.norm();
      v -= apply(first(count).t(), apply(first(count), v));
      if (v.norm() > 0.5 * before) break;
    }
  }

  [[nodiscard]] Vec random_vector() {
    Vec v(rows_.cols());
    for (double& value : v) value = double(random_()) / double(std::mt19937::max()) - 0.5;
    return v;
  }

  [[nodiscard]] Vec last() const { return rows_.row(count_ - 1); }
  [[nodiscard]] In first(Index count) const { return rows_.topRows(count); }

 private:
  Mat rows_;
  Index count_ = 0;
  std::mt19937 random_{1};
};

/// B, with a' U = V B'.
Mat lower_bidiagonal(const std::vector<double>& diagonal, const std::vector<double>& below) {
  const Index k = size_of(diagonal);
  Mat b = Mat::Zero(k, k);
  for (Index i = 0; i < k; ++i) {
    b(i, i) = diagonal[i];
    if (i > 0) b(i, i - 1) = below[i - 1];
  }
  return b;
}

/// Whether the first `count` Ritz values are a's greatest. Small residuals do not show that, since a Krylov
/// space holds only one direction for a repeated value.
///
/// With t just above the last of them, none is missed if I - a a' / t^2 is positive definite on the
/// complement of their vectors. Ritz vector x_j has a a' x_j = values[j]^2 x_j + residuals[j] u, where u is
/// the newest Lanczos vector. So eliminating the other Ritz vectors leaves, outside the Krylov space,
///
///   H = I - a a' / t^2 - c u u',   c = the sum over j >= count of residuals[j]^2 / (t^2 (t^2 - values[j]^2))
///
/// Conjugate gradients test H on a random vector. While every curvature is positive, they cannot shrink its
/// part along a direction where H is not. They take few steps, as the Krylov space holds the values near t.
bool none_missed(In a, LanczosVectors& left, const Vec& values, const Vec& residuals, Index count) {
  if (values[0] == 0) return true;
  const Index k = values.size();
  const double t = values[count - 1] + kConverged * values[0];
  const Vec u = left.last();
  double c = 0;
  for (Index j = count; j < k; ++j) c += std::pow(residuals[j] / t, 2) / ((t - values[j]) * (t + values[j]));

  Vec r = left.random_vector();
  left.orthogonalize(r, k);
  Vec p = r;
  for (Index step = 0; step < k; ++step) {
    checkpoint();
    Vec image = apply(a, apply(a.t(), p) / t) / t;
    left.orthogonalize(image, k);
    const Vec Hp = p - image - c * u.dot(p) * u;
    const double curvature = p.dot(Hp);
    if (!(curvature > 0)) return false;
    const double before = r.squaredNorm();
    r -= before / curvature * Hp;
    if (r.norm() < kOverlooked) return true;
    p = r + r.squaredNorm() / before * p;
    left.orthogonalize(p, k);
  }
  return false;
}

/// For a with no more rows than columns, so that the left vectors can be run to completion. Further copies
/// of a repeated value enter through rounding, or through the random restart of an exhausted Krylov space.
Svd lanczos(In a, Index count, Index spare) {
  const Index shown = std::min(count + spare, a.rows);
  LanczosVectors left(a.rows), right(a.cols);
  std::vector<double> diagonal, below;
  left.extend(left.random_vector(), 0);
  double scale = 0;
  Index next_check = count + shown + 4;
  for (Index k = 1;; ++k) {
    checkpoint();
    const bool complete = k == a.rows;
    Vec v = apply(a.t(), left.last());
    if (k > 1) v -= below.back() * right.last();
    diagonal.push_back(right.extend(v, kRounding * scale));
    scale = std::max(scale, diagonal.back());
    below.push_back(
        complete ? 0
                 : left.extend(apply(a, right.last()) - diagonal.back() * left.last(), kRounding * scale));
    if (k < next_check && !complete) continue;
    next_check = k + std::max<Index>(6, k / 3);

    // a' U = V B' holds exactly, and a V = U B but for one term, which gives the residuals.
    const Svd ritz = left_svd(lower_bidiagonal(diagonal, below));
    const Vec residuals = below.back() * diagonal.back() * ritz.u.row(k - 1);
    bool converged = true;
    for (Index j = 0; j < shown; ++j) {
      const double tolerance = j < count ? kConverged : kSpareConverged;
      converged &= std::abs(residuals[j]) <=
                   (tolerance * ritz.values[j] + kRounding * ritz.values[0]) * ritz.values[j];
    }
    if (complete || (converged && none_missed(a, left, ritz.values, residuals, count)))
      return {mul(left.first(k).t(), ritz.u.leftCols(count)), ritz.values.head(shown)};
  }
}

}  // namespace

Svd leading_svd(In a, Index count, Index spare) {
  if (count == 0) return {Mat(a.rows, 0), Vec(0)};
  Svd svd;
  if (a.rows <= a.cols) {
    svd = lanczos(a, count, spare);
  } else {
    const Svd right = lanczos(a.t(), count, spare);
    const Mat images = mul(a, right.u);
    LanczosVectors left(a.rows);
    for (Index j = 0; j < count; ++j) left.extend(images.col(j), kRounding * right.values[0]);
    svd = {to_mat(left.first(count).t()), right.values};
  }
  for (Index j = 0; j < count; ++j) {
    Index largest = 0;
    svd.u.col(j).cwiseAbs().maxCoeff(&largest);
    if (svd.u(largest, j) < 0) svd.u.col(j) *= -1;
  }
  return svd;
}

}  // namespace psidx
