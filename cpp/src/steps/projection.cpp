#include "steps/projection.hpp"

#include <cmath>

#include "linalg/triangular.hpp"

namespace psidx {
namespace {

/// Adds d to the diagonal of U'U: a QR update with the rows of diag(sqrt(d)), a batch at a time.
void add_to_diagonal(Mat& factor, const Vec& d) {
  constexpr Index kBatch = 256;
  Index count = d.size();
  while (count > 0 && d[count - 1] == 0) --count;
  for (Index top = 0; top < count; top += kBatch) {
    Mat rows = Mat::Zero(std::min(kBatch, count - top), factor.cols());
    for (Index k = 0; k < rows.rows(); ++k) rows(k, top + k) = std::sqrt(d[top + k]);
    qr_update(factor, rows);
  }
}

/// The reversed windows hold the same values in another order, so their factor is that of R's columns in that
/// order.
Mat reversed_factor(const WindowFactor& windows, const WindowShape& shape) {
  Indices column_of(shape.length() * shape.channels());
  for (Index k = 0; k < size_of(windows.entries); ++k) column_of[windows.entries[k]] = k;
  Indices columns;
  for (Index entry : shape.y_entries(Direction::backward)) columns.push_back(column_of[entry]);
  Mat factor = Mat::Zero(shape.regressors(), size_of(columns));
  qr_update_copy(factor, pick_cols(windows.r, columns));
  return factor;
}

}  // namespace

std::optional<Mat> factor_by_cholesky(const LaggedSums& sums, const WindowShape& shape, Direction direction,
                                      const Penalties& penalties) {
  Mat factor = hankel_products(sums, shape.regressor_entries(direction), shape.y_entries(direction));
  factor.diagonal() += penalties(factor.diagonal());
  if (!cholesky(factor)) return std::nullopt;
  return factor;
}

Mat coordinates(const Mat& factor, const LaggedSums& sums, const WindowShape& shape, Direction direction,
                const Indices& entries) {
  Mat products = hankel_products(sums, shape.regressor_entries(direction), entries);
  solve_upper_transposed(factor.leftCols(factor.rows()), products);
  return shape.made_up_for_holes(std::move(products), entries);
}

WindowFactor entries_to_factor(const WindowShape& shape, bool both_directions) {
  WindowFactor out{shape.y_entries(Direction::forward), shape.regressors(), {}};
  if (both_directions) {
    // A longer z_horizon leaves samples of y that only the reversed windows use.
    for (Index sample = 2 * shape.horizon; sample < shape.length(); ++sample)
      for (Index c = 0; c < shape.ny; ++c) out.entries.push_back(sample * shape.channels() + c);
    out.pivots = size_of(out.entries);
  }
  for (Index entry : shape.z_entries(Direction::forward)) out.entries.push_back(entry);
  return out;
}

Projection project_by_qr(const WindowFactor& windows, const WindowShape& shape, Direction direction,
                         const Penalties& penalties) {
  const bool forward = direction == Direction::forward;
  const Index q = shape.regressors();
  const Index y_width = size_of(shape.y_entries(direction));
  const Index z_width = forward ? size_of(shape.z_entries(direction)) : 0;
  Mat factor = forward ? beside(windows.r.topLeftCorner(q, y_width), windows.r.topRightCorner(q, z_width))
                       : reversed_factor(windows, shape);
  add_to_diagonal(factor, penalties(factor.leftCols(q).colwise().squaredNorm()));
  return {factor.leftCols(y_width),
          shape.made_up_for_holes(factor.rightCols(z_width), shape.z_entries(direction))};
}

double gram_condition(const Mat& factor) {
  return std::pow(condition_number(factor.leftCols(factor.rows())), 2);
}

}  // namespace psidx
