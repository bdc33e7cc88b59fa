#include "psid/projection.hpp"

#include "base/machine.hpp"
#include "linalg/triangular.hpp"
#include "passes/gram.hpp"

namespace psidx {
namespace {

/// The condition of the Gram matrix past which QR, too, leaves under two digits.
constexpr double kRankLimit = 1e28;
/// With fewer windows than regressors the past fits any future exactly, and a token ridge would do the same.
constexpr double kFewWindowsRidge = 0.3;
/// The least variance that a ridge is a share of, relative to the channel's own. An input that moves only at
/// a trial's very edge can be zero in all windows at some lag.
constexpr double kLeastVariance = 1e-6;

/// What is added to the diagonal of H'H. y gets the ridge. The inputs get one window's worth, which keeps
/// poor ones from breaking the factorization.
Vec penalties(const Hankel& data, Direction direction, double ridge, const Vec& diagonal) {
  const Indices entries = data.shape.regressor_entries(direction);
  Vec added(diagonal.size());
  for (Index k = 0; k < added.size(); ++k) {
    const Index sample = entries[k] / data.shape.channels();
    const Index channel = entries[k] % data.shape.channels();
    const bool of_y = channel < data.shape.ny;
    const double variance = std::pow(data.deviations[channel], 2);
    added[k] =
        std::max(diagonal[k], kLeastVariance * variance) * (of_y ? ridge : 1 / double(data.sums.count));
    // A lag that never varies would look free of noise, and get a huge gain.
    if (of_y) added[k] += data.flat_lags(sample, channel) * variance;
  }
  return added;
}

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

/// An estimate of the condition number of H'H, scaled to a unit diagonal.
double gram_condition(const Mat& factor) {
  return std::pow(condition_number(factor.leftCols(factor.rows())), 2);
}

/// Whether it pays to solve for all of Yf's coordinates. A Lanczos step without them takes two more
/// triangular solves, which memory bounds, and which cost as much as some eight of their columns.
bool worth_solving(const Training& t, const Hankel& hankel, Index systems) {
  const WindowShape& shape = hankel.shape;
  if (shape.nu > 0) return true;                      // they are all regressors
  if (hankel.sums.edge_products.size()) return true;  // many trials or gaps make each product slow
  const Index lanczos_steps = systems * (3 * t.options.nx + 20);
  return (shape.horizon - 1) * shape.ny < 8 * lanczos_steps;
}

/// Null if the result is not to be kept, with the reason in the route.
Shared<Projection> project_by_cholesky(const Training& t, const Hankel& h, Direction direction, Route& route,
                                       bool solved) {
  const bool insisted = t.options.factorization == Factorization::cholesky;
  const Indices regressors = h.shape.regressor_entries(direction);
  const Indices y = h.shape.y_entries(direction);
  Projection p{regression_products(h.sums, h.shape, regressors, solved ? y : regressors, true), {}};
  p.factor.diagonal() += penalties(h, direction, route.ridge, p.factor.diagonal());
  if (!cholesky(p.factor)) {
    if (insisted)
      fail_numerically(
          "Cholesky failed, as it does on low-pass filtered, oversampled or noise-free data; use "
          "factorization "
          "\"auto\" or \"qr\", or a ridge");
    route.reason = "Cholesky failed";
    return nullptr;
  }
  route.condition = gram_condition(p.factor);
  if (!(route.condition < kCholeskyLimit)) {
    route.reason = text("the Gram matrix has condition ", route.condition);
    if (!insisted) return nullptr;
  }
  if (!solved) p.unsolved = hankel_map(h.sums, regressors, {y.begin() + size_of(regressors), y.end()});
  if (direction == Direction::forward)
    p.z = coordinates(p.factor, h.sums, h.shape, direction, h.shape.z_entries(direction));
  return shared(std::move(p));
}

/// To serve both directions it takes a pivot for all of y.
Shared<WindowFactor> factor_windows(const Training& t, const Hankel& hankel) {
  const WindowShape& shape = hankel.shape;
  require_memory(shape, t.options.nx, true);
  WindowFactor out{shape.y_entries(Direction::forward), shape.regressors(), {}};
  if (t.has_backward() && shape.nu == 0) {
    // A longer z_horizon leaves samples of y that only the reversed windows use.
    for (Index sample = 2 * shape.horizon; sample < shape.length(); ++sample)
      for (Index c = 0; c < shape.ny; ++c) out.entries.push_back(sample * shape.channels() + c);
    out.pivots = size_of(out.entries);
  }
  if (t.options.factorization == Factorization::automatic)
    out.r = prewhitened_factor(t, hankel, out.entries, out.pivots) / std::sqrt(double(hankel.sums.count));
  const Indices of_z = shape.z_entries(Direction::forward);
  out.prewhitened = out.r.size() > 0;
  if (out.prewhitened) {
    Mat z = hankel_products(hankel.sums, {out.entries.begin(), out.entries.begin() + out.pivots}, of_z);
    solve_upper_transposed(out.r.leftCols(out.pivots), z);
    out.r = beside(out.r, z);
    return shared(std::move(out));
  }
  GramRequest request(hankel.reading, hankel.imputing);
  request.form = GramRequest::Form::windows;
  request.whole_z = false;
  request.entries = out.entries;
  request.entries.insert(request.entries.end(), of_z.begin(), of_z.end());
  request.pivots = out.pivots;
  out.r = t.run(std::move(request)).factor / std::sqrt(double(hankel.sums.count));
  return shared(std::move(out));
}

/// With c = U'^-1 mean, the products about the mean are U' (I - c c') U, and I - c c' = (I - a c c')^2.
Mat about_mean(const Mat& U, Vec c) {
  solve_upper_transposed(U, Out(c.data(), c.size(), 1, 1));
  const double a = 1 / (1 + std::sqrt(std::max(1 - c.squaredNorm(), 0.0)));
  Mat rows = U - a * mul(c, mul(c.transpose(), U));
  Mat factor = zeros(U.rows(), U.cols());
  qr_update(factor, rows);
  return factor;
}

Shared<Projection> project_by_qr(const Hankel& hankel, Direction direction, Route& route) {
  const WindowFactor& windows = *route.windows;
  const WindowShape& shape = hankel.shape;
  const bool forward = direction == Direction::forward;
  const Index q = shape.regressors();
  const Index y_width = size_of(shape.y_entries(direction));
  const Index z_width = forward ? size_of(shape.z_entries(direction)) : 0;
  Mat factor = forward ? beside(windows.r.topLeftCorner(q, y_width), windows.r.topRightCorner(q, z_width))
                       : reversed_factor(windows, shape);
  Vec diagonal = factor.leftCols(q).colwise().squaredNorm();
  const Vec means = shape.about_means ? window_means(hankel.sums, shape.regressor_entries(direction)) : Vec();
  if (shape.about_means) diagonal -= means.cwiseAbs2();
  add_to_diagonal(factor, penalties(hankel, direction, route.ridge, diagonal));
  if (shape.about_means) {
    Projection p{about_mean(factor.leftCols(q), means), {}};
    route.condition = gram_condition(p.factor);
    if (forward) p.z = coordinates(p.factor, hankel.sums, shape, direction, shape.z_entries(direction));
    return shared(std::move(p));
  }
  route.condition = gram_condition(factor);
  return shared(Projection{factor.leftCols(y_width),
                           shape.made_up_for_holes(factor.rightCols(z_width), shape.z_entries(direction))});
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

Mat coordinates(const Mat& factor, const LaggedSums& sums, const WindowShape& shape, Direction direction,
                const Indices& entries) {
  Mat products = regression_products(sums, shape, shape.regressor_entries(direction), entries);
  solve_upper_transposed(factor.leftCols(factor.rows()), products);
  return shape.made_up_for_holes(std::move(products), entries);
}

Route first_route(const FitOptions& o, const Hankel& hankel) {
  Route route;
  route.qr = o.factorization == Factorization::qr;
  route.reason = o.factorization == Factorization::automatic ? "well conditioned" : "as asked";
  route.ridge = hankel.sums.count <= hankel.shape.regressors() && o.ridge == 0 ? kFewWindowsRidge : o.ridge;
  return route;
}

Shared<Projection> project(const Training& t, const Hankel& hankel, Direction direction, Route& route,
                           Index systems) {
  Shared<Projection> found =
      route.qr ? nullptr
               : project_by_cholesky(t, hankel, direction, route, worth_solving(t, hankel, systems));
  if (found) return found;
  route.qr = true;
  if (!route.windows) route.windows = factor_windows(t, hankel);
  found = project_by_qr(hankel, direction, route);
  if (route.condition < kRankLimit || route.ridge >= kRankRidge) return found;
  route.deficient = true;
  route.ridge = kRankRidge;
  return project_by_qr(hankel, direction, route);
}

}  // namespace psidx
