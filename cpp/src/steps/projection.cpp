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

Coordinates Coordinates::of_y(const Projection& p, Index ny) {
  const Index q = p.factor.rows();
  return {p.factor.rightCols(p.factor.cols() - q + ny), p.unsolved, p.factor.leftCols(q)};
}

Mat Coordinates::times(In thin) const {
  if (!unsolved) return mul(solved, thin);
  Mat out = unsolved->times(thin.slice(solved.cols, cols()));
  solve_upper_transposed(U, out);
  add_product(out, solved, thin.slice(0, solved.cols));
  return out;
}

Mat Coordinates::transposed_times(In thin) const {
  if (!unsolved) return mul(solved.t(), thin);
  Mat coefficients = to_mat(thin);
  solve_upper(U, coefficients);
  return above(mul(solved.t(), thin), unsolved->transposed_times(coefficients));
}

std::optional<Projection> project_by_cholesky(const LaggedSums& sums, const WindowShape& shape,
                                              Direction direction, const Penalties& penalties, bool solved) {
  const Indices regressors = shape.regressor_entries(direction);
  const Indices y = shape.y_entries(direction);
  Projection p{hankel_products(sums, regressors, solved ? y : regressors, true), {}};
  p.factor.diagonal() += penalties(p.factor.diagonal());
  if (!cholesky(p.factor)) return std::nullopt;
  if (!solved) p.unsolved = hankel_map(sums, regressors, {y.begin() + size_of(regressors), y.end()});
  return p;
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
