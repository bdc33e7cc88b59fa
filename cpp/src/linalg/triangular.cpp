#include "linalg/triangular.hpp"

#include <cmath>

#include "base/interrupt.hpp"

namespace psidx {
namespace {

/// Cholesky works on ever thinner bands of rows. The third is as tall as the product kernel's tile.
constexpr Index kBands[] = {96, 24, 6, 1};
/// A squared length near underflow. Only a dependent column, cancelled again and again, gets this small.
constexpr double kVanished = 1e-290;
/// With pivoting, a variable with less than this share left is dependent: it is some fifty roundings.
constexpr double kDependent = 1e-14;

/// Factors rows begin to end, a band at a time. The rows before `begin` must have been subtracted from them.
bool factor_rows(Mat& a, Index begin, Index end, int level, const Vec& floors) {
  const Index band = kBands[level];
  for (Index i = begin; i < end; i += band) {
    const Index rows = std::min(band, end - i);
    const Index cols = a.cols() - i;
    add_product(a.block(i, i, rows, cols), a.block(begin, i, i - begin, rows).transpose(),
                a.block(begin, i, i - begin, cols), -1);
    if (band > 1) {
      if (level == 0) checkpoint();
      if (!factor_rows(a, i, i + rows, level + 1, floors)) return false;
    } else {
      if (!(a(i, i) > floors[i])) return false;
      a.row(i).tail(cols) *= 1 / std::sqrt(a(i, i));
      a.row(i).head(i).setZero();
    }
  }
  return true;
}

/// Householder vectors for one panel, given transposed. Reflection j is I - tau [e_j; v_j] [e_j; v_j]', and
/// their product is I - V T V'.
void reflect_panel(Mat& factor, Index at, Index width, Mat& v, Mat& t) {
  const kernels::Table& k = kernels::active();
  const Index m = v.cols();
  double dots[64];
  t.setZero();
  for (Index j = 0; j < width; ++j) {
    double* column = &v(j, 0);
    double* top = &factor(at + j, at);
    k.dots(v.data(), m, width, m, column, dots);
    const double norm = std::sqrt(top[j] * top[j] + dots[j]);
    if (!(dots[j] > kVanished)) continue;
    const double beta = top[j] > 0 ? -norm : norm;
    const double scale = 1 / (top[j] - beta);
    const double tau = (beta - top[j]) / beta;
    top[j] = beta;
    v.row(j) *= scale;
    for (Index c = j + 1; c < width; ++c) {
      dots[c] = tau * (top[c] + scale * dots[c]);
      top[c] -= dots[c];
    }
    k.deflate(column + m, m, width - j - 1, m, dots + j + 1, column);
    for (Index r = 0; r < j; ++r) {
      double sum = 0;
      for (Index c = r; c < j; ++c) sum += t(r, c) * dots[c];
      t(r, j) = -tau * scale * sum;
    }
    t(j, j) = tau;
  }
}

/// b = T^-1 b for a triangular T. A large one is cut in two, which leaves nearly all the work to matrix
/// products.
void substitute(In t, bool upper, Out b) {
  constexpr Index kLargestUncut = 24;
  const Index n = t.rows;
  if (n > kLargestUncut) {
    if (n > kBands[0]) checkpoint();
    const Index half = n / 2;
    const In left = t.columns(0, half), right = t.columns(half, n);
    const Out top = b.slice(0, half), bottom = b.slice(half, n);
    if (upper) {
      substitute(right.slice(half, n), upper, bottom);
      add_product(top, right.slice(0, half), bottom, -1);
      return substitute(left.slice(0, half), upper, top);
    }
    substitute(left.slice(0, half), upper, top);
    add_product(bottom, left.slice(half, n), top, -1);
    return substitute(right.slice(half, n), upper, bottom);
  }
  const kernels::Table& kernel = kernels::active();
  for (Index solved = 0; solved < n && b.cols > 0; ++solved) {
    const Index i = upper ? n - 1 - solved : solved;
    const Index from = upper ? i + 1 : 0;
    double weights[kLargestUncut];
    for (Index k = 0; k < solved; ++k) weights[k] = t(i, from + k);
    if (solved > 0) kernel.combine(b.row(from), b.stride, solved, b.cols, -1, weights, b.row(i));
    Vec::Map(b.row(i), b.cols) /= t(i, i);
  }
}

}  // namespace

bool cholesky(Mat& a, double tolerance) {
  return factor_rows(a, 0, a.rows(), 0, tolerance * a.diagonal().cwiseAbs());
}

void qr_update(Mat& factor, Out rows) {
  if (rows.rows == 0) return;
  const Index panel = factor.cols() > kWideFactor ? 48 : factor.cols() > 150 ? 24 : 12;
  const Index m = rows.rows;
  Mat v(panel, m), t(panel, panel), w(panel, factor.cols()), tw(panel, factor.cols());
  for (Index at = 0; at < factor.rows(); at += panel) {
    checkpoint();
    const Index width = std::min(panel, factor.rows() - at);
    const Index next = at + width;
    const Index rest = factor.cols() - next;
    for (Index top = 0; top < m; top += 8)
      for (Index j = 0; j < width; ++j)
        for (Index i = top; i < std::min(top + 8, m); ++i) v(j, i) = rows.data[i * rows.stride + at + j];
    reflect_panel(factor, at, width, v, t);
    if (rest == 0 || t.isZero(0)) continue;  // the rows of another triangle begin with zeros
    // The other columns lose V T' V' of themselves.
    const Out trailing = rows.columns(next, factor.cols());
    w.topLeftCorner(width, rest) = factor.block(at, next, width, rest);
    add_product(w.topLeftCorner(width, rest), v.topRows(width), trailing);
    assign_product(tw.topLeftCorner(width, rest), t.topLeftCorner(width, width).transpose(),
                   w.topLeftCorner(width, rest));
    factor.block(at, next, width, rest) -= tw.topLeftCorner(width, rest);
    add_product(trailing, v.topRows(width).transpose(), tw.topLeftCorner(width, rest), -1);
  }
}

void qr_update_copy(Mat& factor, In rows) {
  for (Index i = 0; i < rows.rows; i += kQrUpdateRows) {
    Mat block = to_mat(rows.slice(i, std::min(i + kQrUpdateRows, rows.rows)));
    qr_update(factor, block);
  }
}

void solve_upper(In u, Out b) { substitute(u, true, b); }

void solve_upper_transposed(In u, Out b) { substitute(u.t(), false, b); }

double condition_number(In u) {
  const Index n = u.rows;
  Vec norms = Vec::Zero(n);
  for (Index i = 0; i < n; ++i) norms += Vec::Map(u.data + i * u.row_stride, n).cwiseAbs2();
  norms = norms.cwiseSqrt();
  // Power iteration on U'U and on its inverse, from a fixed vector with no pattern.
  Vec large = Vec::NullaryExpr(n, [](Index i) { return std::sin(1.0 + 0.7 * double(i * i)); });
  Vec small = large;
  double greatest = 1, inverse = 1;
  for (int round = 0; round < 3; ++round) {
    large = apply(u.t(), apply(u, large.normalized().cwiseQuotient(norms))).cwiseQuotient(norms);
    greatest = large.norm();
    small = small.normalized().cwiseProduct(norms);
    solve_upper_transposed(u, small);
    solve_upper(u, small);
    small = small.cwiseProduct(norms);
    inverse = small.norm();
    if (!std::isfinite(inverse)) return HUGE_VAL;
  }
  return std::sqrt(greatest * inverse);
}

SquareRoot pivoted_cholesky(In a, double tolerance) {
  const Index n = a.rows;
  SquareRoot root{to_mat(a), {}};
  const Mat full = root.rows;
  const Vec variance = full.diagonal();
  Vec left = variance, column(n);
  for (Index rank = 0; rank < n; ++rank) {
    Index best = -1;
    double most = tolerance;
    for (Index j = 0; j < n; ++j)
      if (variance[j] > 0 && left[j] > most * variance[j]) {
        best = j;
        most = left[j] / variance[j];
      }
    if (best < 0) break;
    if (rank % 64 == 63) checkpoint();
    column.head(rank) = root.rows.col(best).head(rank);
    root.rows.row(rank) = full.row(best);
    kernels::active().combine(root.rows.data(), n, rank, n, -1, column.data(), &root.rows(rank, 0));
    root.rows(rank, best) = left[best];
    root.rows.row(rank) /= std::sqrt(left[best]);
    for (Index done : root.pivots) root.rows(rank, done) = 0;
    left -= root.rows.row(rank).cwiseAbs2().transpose();
    left[best] = 0;
    root.pivots.push_back(best);
  }
  root.rows.conservativeResize(size_of(root.pivots), n);
  return root;
}

std::optional<Mat> solve_definite(In a, In b, double tolerance) {
  Mat joined = beside(a, b);
  if (!cholesky(joined, tolerance)) return std::nullopt;
  Mat x = joined.rightCols(b.cols);
  solve_upper(joined.leftCols(a.rows), x);
  return x;
}

Mat solve_semidefinite(In a, In b) {
  if (std::optional<Mat> x = solve_definite(a, b)) return *std::move(x);
  const SquareRoot root = pivoted_cholesky(a, kDependent);
  const Mat u = pick_cols(root.rows, root.pivots);
  Mat part = pick_rows(b, root.pivots);

  solve_upper_transposed(u, part);
  solve_upper(u, part);
  return scatter(part, root.pivots, a.rows, range(0, b.cols), b.cols);
}

}  // namespace psidx
