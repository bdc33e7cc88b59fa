// Triangular factors. A factor is an upper trapezoid [U | C] of shape (q, q + f): U'U is the Gram matrix of
// q regressors, and C holds the coordinates of f targets in the orthonormal basis that U defines.
#pragma once

#include <optional>
#include <utility>

#include "linalg/dense.hpp"

namespace psidx {

/// Plain Cholesky is trusted while every pivot keeps this share of its variance, and so about four digits.
constexpr double kSafePivot = 1e-12;

/// Turns [G | cross], of which G's upper triangle is read, into [U | U'^-1 cross] in place.
/// Returns false, leaving it spoilt, if a pivot is not above `tolerance` times its diagonal entry.
/// Blocked and left-looking: q^3 / 3 + q^2 f flops.
[[nodiscard]] bool cholesky(Mat& a, double tolerance = 0);

/// Rows to give a QR update at once: enough for fast products, and few enough to stay in the cache.
constexpr Index kQrUpdateRows = 256;
/// A factor with more columns than this is updated faster in larger panels and batches.
constexpr Index kWideFactor = 700;

/// The QR update: adds rows to a factor by blocked Householder reflections, spoiling them.
/// Backward stable. Costs 2 q^2 + 4 q f flops a row.
void qr_update(Mat& factor, Out rows);
/// The same for rows that must be kept.
void qr_update_copy(Mat& factor, In rows);

/// b = U^-1 b and b = U'^-1 b, for an upper triangular U with contiguous rows.
void solve_upper(In u, Out b);
void solve_upper_transposed(In u, Out b);

/// An estimate of U's 2-norm condition number, after scaling its columns to unit length. U must be zero
/// below its diagonal.
[[nodiscard]] double condition_number(In u);

/// A square-root factor of a positive semidefinite matrix, by Cholesky with pivots chosen on the
/// correlations.
struct SquareRoot {
  Mat rows;        // (rank, n), with rows' rows = the matrix
  Indices pivots;  // those columns of `rows` form an upper triangle
};
/// Stops when every remaining variable has less than `tolerance` of its variance left.
[[nodiscard]] SquareRoot pivoted_cholesky(In a, double tolerance = 1e-15);

/// a^-1 b by Cholesky; nothing if a pivot is not above `tolerance` times its diagonal entry.
[[nodiscard]] std::optional<Mat> solve_definite(In a, In b, double tolerance = kSafePivot);

/// a^-1 b for a positive semidefinite a; where a is singular, a solution that is zero on the dependent rows.
[[nodiscard]] Mat solve_semidefinite(In a, In b);

/// The R factor of rows that arrive one at a time. They are held, and taken in by a QR update for each batch.
class IncrementalQr {
 public:
  IncrementalQr(Index pivots, Index columns)
      : factor_(Mat::Zero(pivots, columns)),
        rows_(columns > kWideFactor ? 2 * kQrUpdateRows : kQrUpdateRows, columns) {}

  /// Where to write the next row.
  double* next() {
    if (held_ == rows_.rows()) flush();
    return &rows_(held_++, 0);
  }

  Mat finish() {
    flush();
    return std::move(factor_);
  }

 private:
  void flush() { qr_update(factor_, rows_.topRows(std::exchange(held_, 0))); }

  Mat factor_, rows_;
  Index held_ = 0;
};

}  // namespace psidx
