#include "linalg/leading.hpp"

#include <cmath>
#include <random>

#include "base/interrupt.hpp"

namespace psidx {
namespace {

/// Orthonormal vectors, one in each row.
class Basis {
 public:
  explicit Basis(Index length) : rows_(0, length) {}

  /// Adds the part of v outside the basis and returns its length. If that is under `floor`, the Krylov space
  /// is exhausted: a random direction goes in instead, with length zero.
  double extend(Vec v, double floor) {
    orthogonalize(v);
    double length = v.norm();
    if (!(length > floor)) {
      length = 0;
      for (double& value : v) value = double(random_()) / double(std::mt19937::max()) - 0.5;
      orthogonalize(v);
    }
    if (count_ == rows_.rows()) rows_.conservativeResize(2 * count_ + 32, rows_.cols());
    rows_.row(count_++) = v.normalized();
    return length;
  }

  [[nodiscard]] Vec last() const { return rows_.row(count_ - 1); }
  [[nodiscard]] In first(Index count) const { return rows_.topRows(count); }

 private:
  void orthogonalize(Vec& v) const {
    for (int round = 0; round < 4; ++round) {
      const double before = v.norm();
      v -= apply(first(count_).t(), apply(first(count_), v));
      if (v.norm() > 0.5 * before) break;
    }
  }

  Mat rows_;
  Index count_ = 0;
  std::mt19937 random_{1};
};

/// For a with no more rows than columns, so that the left basis can be run to completion.
Svd lanczos(In a, Index count, Index spare) {
  const Index shown = std::min(count + spare, a.rows);
  Basis left(a.rows), right(a.cols);
  std::vector<double> diagonal, below;
  left.extend(Vec::Zero(a.rows), 0);
  double scale = 0;
  for (Index k = 1, check = count + shown + 4;; ++k) {
    checkpoint();
    Vec v = apply(a.t(), left.last());
    if (k > 1) v -= below.back() * right.last();
    diagonal.push_back(right.extend(v, 1e-16 * scale));
    scale = std::max(scale, diagonal.back());
    below.push_back(
        k < a.rows ? left.extend(apply(a, right.last()) - diagonal.back() * left.last(), 1e-16 * scale) : 0);
    if (k < check && k < a.rows) continue;
    check = k + std::max<Index>(6, k / 3);

    // a' U = V B' holds exactly, and a V = U B but for one term, which bounds the residuals.
    Mat b = Mat::Zero(k, k);
    for (Index i = 0; i < k; ++i) {
      b(i, i) = diagonal[i];
      if (i > 0) b(i, i - 1) = below[i - 1];
    }
    const Svd small = left_svd(b);
    bool converged = true;
    for (Index j = 0; j < shown; ++j) {
      const double tolerance = j < count ? 1e-13 : 1e-3;
      const double residual = std::abs(below.back() * diagonal.back() * small.u(k - 1, j));
      converged &= residual <= (tolerance * small.values[j] + 1e-16 * small.values[0]) * small.values[j];
    }
    if (converged || k == a.rows)
      return {mul(left.first(k).t(), small.u.leftCols(count)), small.values.head(shown)};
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
    Basis left(a.rows);
    for (Index j = 0; j < count; ++j) left.extend(images.col(j), 1e-16 * right.values[0]);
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
