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

  /// Adds the part of v that is orthogonal to the vectors so far, and returns v's coefficients on them all.
  /// If that part is under `floor`, the Krylov space is exhausted: a random direction goes in instead, with
  /// none.
  Vec extend(Vec v, double floor, Index recent = 0) {
    Vec coefficients = Vec::Zero(count_ + 1);
    // The most recent vectors hold most of v. Without them, one round of Gram-Schmidt is usually enough.
    recent = std::min(recent, count_);
    coefficients.segment(count_ - recent, recent) = remove(rows_.middleRows(count_ - recent, recent), v);
    coefficients.head(count_) += orthogonalize(v, count_);
    const double length = v.norm();
    if (!std::isfinite(length))
      fail_numerically("a singular value decomposition met a value that is not finite; rescale the input");
    if (length > floor) {
      coefficients[count_] = length;
    } else {
      v = random_vector();
      orthogonalize(v, count_);
    }
    if (count_ == rows_.rows()) rows_.conservativeResize(2 * count_ + 32, rows_.cols());
    rows_.row(count_++) = v.normalized();
    return coefficients;
  }

  /// Removes v's part in the first `count` vectors by Gram-Schmidt, again while that cancels most of v.
  Vec orthogonalize(Vec& v, Index count) const {
    Vec coefficients = Vec::Zero(count);
    for (int round = 0; round < 4; ++round) {
      const double before = v.norm();
      coefficients += remove(first(count), v);
      if (v.norm() > 0.5 * before) break;
    }
    return coefficients;
  }

  [[nodiscard]] Vec random_vector() {
    Vec v(rows_.cols());
    for (double& value : v) value = double(random_()) / double(std::mt19937::max()) - 0.5;
    return v;
  }

  /// The newest vectors, in columns.
  [[nodiscard]] Mat last(Index count) const { return rows_.middleRows(count_ - count, count).transpose(); }
  [[nodiscard]] In first(Index count) const { return rows_.topRows(count); }

 private:
  static Vec remove(In vectors, Vec& v) {
    const Vec coefficients = apply(vectors, v);
    v -= apply(vectors.t(), coefficients);
    return coefficients;
  }

  Mat rows_;
  Index count_ = 0;
  std::mt19937 random_{1};
};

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
bool none_missed(const LinearMap& a, LanczosVectors& left, const Vec& values, const Vec& residuals,
                 Index count) {
  if (values[0] == 0) return true;
  const Index k = values.size();
  const double t = values[count - 1] + kConverged * values[0];
  const Vec u = left.last(1);
  double c = 0;
  for (Index j = count; j < k; ++j) c += std::pow(residuals[j] / t, 2) / ((t - values[j]) * (t + values[j]));

  Vec r = left.random_vector();
  left.orthogonalize(r, k);
  Vec p = r;
  for (Index step = 0; step < k; ++step) {
    checkpoint();
    Vec image = a.times(Mat(a.transposed_times(p) / t)) / t;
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

/// A Krylov space that starts from `block` random vectors holds that many copies of a repeated value. So it
/// can have missed one only where it shows that many alike.
bool has_cluster(const Vec& values, Index count, Index block) {
  constexpr double kAlike = 1e-6;
  for (Index j = 0; j + block <= count; ++j)
    if (values[j] - values[j + block - 1] <= kAlike * values[j] + kConverged * values[0]) return true;
  return false;
}

/// For a with no more rows than columns, so that the left vectors can be run to completion. Further copies
/// of a repeated value enter through rounding, or through the random restart of an exhausted Krylov space.
///
/// It takes `block` vectors at a step, and leaves the rare hard cases to a run with one.
Svd lanczos(const LinearMap& a, Index count, Index spare, Index block) {
  const Index shown = std::min(count + spare, a.rows);
  LanczosVectors left(a.rows), right(a.cols);
  for (Index j = 0; j < block; ++j) left.extend(left.random_vector(), 0);
  std::vector<Vec> rows_of_B;
  double scale = 0;
  // A check of convergence costs about as much as a step does for a matrix of 100 k^3 entries.
  const auto steps_to_check = [&](Index k, Index usual) {
    return std::min(usual, 1 + 100 * k * k * k / (a.rows * a.cols));
  };
  Index next_check = shown + steps_to_check(shown, count + 4);
  for (Index k = block;; k += block) {
    checkpoint();
    if (block > 1 && k + block > a.rows) return lanczos(a, count, spare, 1);
    const bool complete = k == a.rows;
    // a' U = V B' holds exactly, and a V = U B but for the newest block, whose coefficients are E.
    const Mat images = a.transposed_times(left.last(block));
    for (Index j = 0; j < block; ++j) {
      rows_of_B.push_back(right.extend(images.col(j), kRounding * scale, block + j));
      scale = std::max(scale, rows_of_B.back().cwiseAbs().maxCoeff());
    }
    Mat E = Mat::Zero(block, block);
    const Mat back = complete ? Mat() : a.times(right.last(block));
    for (Index j = 0; j < back.cols(); ++j)
      E.col(j).head(j + 1) = left.extend(back.col(j), kRounding * scale, block + j).tail(j + 1);
    if (k < next_check && !complete) continue;
    next_check = k + steps_to_check(k, std::max<Index>(6, k / 3));

    Mat B = Mat::Zero(k, k);
    for (Index i = 0; i < k; ++i) {
      const Index band = std::min(i, block) + 1;  // the rest is rounding error
      B.row(i).segment(i + 1 - band, band) = rows_of_B[i].tail(band);
    }
    const Svd ritz = left_svd(B);
    const Vec residuals = mul(E, B.rightCols(block).transpose(), ritz.u).colwise().norm();
    bool converged = true;
    for (Index j = 0; j < shown; ++j) {
      const double tolerance = j < count ? kConverged : kSpareConverged;
      converged &= residuals[j] <= (tolerance * ritz.values[j] + kRounding * ritz.values[0]) * ritz.values[j];
    }
    if (converged && block > 1 && has_cluster(ritz.values, count, block)) return lanczos(a, count, spare, 1);
    if (complete || (converged && (block > 1 || none_missed(a, left, ritz.values, residuals, count))))
      return {mul(left.first(k).t(), ritz.u.leftCols(count)), ritz.values.head(shown)};
  }
}

}  // namespace

Svd leading_svd(In a, Index count, Index spare) {
  return leading_svd({a.rows, a.cols, [a](In x) { return mul(a, x); }, [a](In x) { return mul(a.t(), x); }},
                     count, spare);
}

Svd leading_svd(const LinearMap& a, Index count, Index spare) {
  if (count == 0) return {Mat(a.rows, 0), Vec(0)};
  // Memory bounds the product of a large matrix with one vector, and it takes hardly longer with four.
  const Index block = std::min(a.rows, a.cols) > 500 ? 4 : 1;
  Svd svd;
  if (a.rows <= a.cols) {
    svd = lanczos(a, count, spare, block);
  } else {
    const Svd right = lanczos({a.cols, a.rows, a.transposed_times, a.times}, count, spare, block);
    const Mat images = a.times(right.u);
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
