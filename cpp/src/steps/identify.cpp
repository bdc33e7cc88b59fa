#include "steps/identify.hpp"

#include <cmath>

#include "linalg/leading.hpp"
#include "linalg/triangular.hpp"

namespace psidx {
namespace {

Mat pseudo_inverse(In a) {
  if (a.rows < a.cols) return pseudo_inverse(a.t()).transpose();
  Mat r = Mat::Zero(a.cols, a.cols);
  qr_update_copy(r, a);
  if (condition_number(r) > 1e11) return least_squares(a, Mat(Mat::Identity(a.rows, a.rows)));
  // Q = a R^-1 is nearly orthonormal, so its normal equations lose nothing.
  Mat qt = to_mat(a.t());
  solve_upper_transposed(r, qt);
  Mat inverse = solve_semidefinite(gram(qt.transpose()), qt);
  solve_upper(r, inverse);
  return inverse;
}

Index rank_of(const Vec& values, Index most) {
  return most == 0 ? 0 : (values.head(most).array() > 1e-14 * values[0]).count();
}

}  // namespace

Identifier::Identifier(const Projection& projection, WindowShape shape, Vec y_weights, Vec z_weights,
                       Index spare)
    : projection_(projection),
      shape_(shape),
      y_weights_(std::move(y_weights)),
      z_weights_(std::move(z_weights)),
      spare_(spare) {}

/// The share of regressors `begin` to `end` in the regression of a future on those and the inputs before
/// them.
Mat Identifier::oblique(Mat future, Index begin, Index end) const {
  future.bottomRows(future.rows() - end).setZero();
  if (begin == 0) return future;
  Mat coefficients = future.middleRows(begin, end - begin);
  solve_upper(projection_.factor.block(begin, begin, end - begin, end - begin), coefficients);
  assign_product(future.topRows(begin), projection_.factor.block(0, begin, begin, end - begin), coefficients);
  return future;
}

/// The coefficients of `source` when the future inputs are among the regressors too.
Mat Identifier::regress(In source, In target) const {
  const Index f = shape_.future_inputs();
  return least_squares(source.slice(f, source.rows), target.slice(f, target.rows));
}

/// States now and one step on, from what the `known` states leave of a future.
Identifier::States Identifier::extract(In future, const Vec& channel_weights, Index order,
                                       const States& known, Svd& svd) const {
  const Index q = future.rows, f = shape_.future_inputs(), past_end = q - shape_.ny;
  const Index block = channel_weights.size(), shifted = future.cols - block;
  if (order == 0) return {Mat(q, 0), Mat(q, 0)};
  const Vec weights = channel_weights.replicate(future.cols / block, 1);
  const Mat explained = scaled(regress(known.now, future), {}, weights);

  if (svd.u.cols() < order) {
    Mat rest = scaled(future.slice(f, past_end), {}, weights);
    add_product(rest, known.now.middleRows(f, past_end - f), explained, -1);
    svd = leading_svd(rest.transpose(), order, spare_);
  }
  const Index rank = rank_of(svd.values, order);
  const Vec roots = svd.values.head(rank).cwiseSqrt();
  const Mat observability = scaled(svd.u.leftCols(rank), {}, roots);
  Mat to_now = Mat::Zero(future.cols, order), to_next = Mat::Zero(shifted, order);
  to_now.leftCols(rank) = scaled(svd.u.leftCols(rank), {}, roots.cwiseInverse());
  if (rank > 0) to_next.leftCols(rank) = pseudo_inverse(observability.topRows(shifted)).transpose();

  const In later = In(future.t().slice(block, future.cols)).t();
  return {
      oblique(mul(future, scaled(to_now, weights, {})), f, past_end) - mul(known.now, mul(explained, to_now)),
      oblique(mul(later, scaled(to_next, weights.head(shifted), {})), f - shape_.nu, q) -
          mul(known.next, mul(explained.leftCols(shifted), to_next))};
}

Identified Identifier::identify(Index nx, Index n1) {
  const Index ny = shape_.ny, nu = shape_.nu, q = shape_.regressors(), f = shape_.future_inputs(),
              n2 = nx - n1;
  const In y_future = projection_.factor.middleCols(q - ny, shape_.horizon * ny);
  const Mat y_now = projection_.factor.middleCols(q - ny, ny);

  const States first = extract(projection_.z, z_weights_, n1, {Mat(q, 0), Mat(q, 0)}, first_);
  const States second = extract(y_future, y_weights_, n2, first, second_[n1]);
  const Mat X = beside(first.now, second.now), X_next = beside(first.next, second.next);

  Identified m;
  m.A = Mat::Zero(nx, nx);
  m.A.topLeftCorner(n1, n1) = regress(first.now, first.next).transpose();
  m.A.bottomRows(n2) = regress(X, second.next).transpose();
  m.Cy = regress(X, y_now).transpose();

  const Mat left = beside(X_next, y_now) - mul(X, above(m.A, m.Cy).transpose());
  const Mat noise = gram(left.bottomRows(q - f));
  m.Q = noise.topLeftCorner(nx, nx), m.S = noise.topRightCorner(nx, ny),
  m.R = noise.bottomRightCorner(ny, ny);
  const Mat direct = least_squares(projection_.factor.middleCols(f - nu, nu), left).transpose();
  m.B = direct.topRows(nx), m.Dy = direct.bottomRows(ny);

  m.X = X, m.Sx = gram(X);
  if (n1 > 0) m.singular_values_z = first_.values;
  m.singular_values_y = second_[n1].values;
  m.empty_states = nx - rank_of(first_.values, n1) - rank_of(second_[n1].values, n2);
  return m;
}

Mat Identifier::read_out(const Identified& model, const Mat& now) const {
  const Mat on_states = regress(model.X, now);
  const In u_now = projection_.factor.middleCols(shape_.future_inputs() - shape_.nu, shape_.nu);
  return above(on_states, least_squares(u_now, Mat(now - mul(model.X, on_states))));
}

}  // namespace psidx
