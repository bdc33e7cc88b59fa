// The equations in the header have a window in each column, as the paper does. The code holds their
// transposes: a column for each entry of a future, or each state, and a row for each coordinate. The
// coordinates are in the regressors' order, [Uf; Up; Yp; y[k]], so a projection keeps some of the rows.
#include "psid/identify.hpp"

#include "linalg/triangular.hpp"

namespace psidx {
namespace {

/// Noise is added from just above rounding, a thousandfold at a time, while it is still small beside the
/// signal.
constexpr double kFirstNoise = 1e-12;
constexpr double kMostNoise = 0.1;

/// Past this condition, a R^-1 is too far from orthonormal and a rank decision is needed.
constexpr double kFullRankCondition = 1e11;
/// A singular value under this share of the largest is rounding error.
constexpr double kZeroSingularValue = 1e-14;
/// A state that shows in a future by under this share of the others would be read as magnified noise.
constexpr double kUnseenState = 1e-6;

In columns(In a, Index begin, Index end) { return In(a.t().slice(begin, end)).t(); }

Mat pseudo_inverse(In a) {
  if (a.rows < a.cols) return pseudo_inverse(a.t()).transpose();
  Mat r = Mat::Zero(a.cols, a.cols);
  qr_update_copy(r, a);
  if (condition_number(r) > kFullRankCondition) return least_squares(a, identity(a.rows));
  // Q = a R^-1 is nearly orthonormal, so its normal equations lose nothing.
  Mat qt = to_mat(a.t());
  solve_upper_transposed(r, qt);
  Mat inverse = solve_semidefinite(gram(qt.transpose()), qt);
  solve_upper(r, inverse);
  return inverse;
}

Index rank_of(const Vec& values, Index most) {
  return most == 0 ? 0 : (values.head(most).array() > kZeroSingularValue * values[0]).count();
}

/// The coefficients of `source` when Uf is among the regressors too: its coordinates come first, and are
/// left out.
Mat regress(const WindowShape& shape, In source, In target) {
  const Index f = shape.future_inputs();
  return least_squares(source.slice(f, source.rows), target.slice(f, target.rows));
}

/// The same for a future. Where that is not formed, the coefficients come from the source's pseudo-inverse.
Mat regress(const WindowShape& shape, In source, const Coordinates& target) {
  if (!target.unsolved) return regress(shape, source, target.solved);
  const Index f = shape.future_inputs();
  Mat inverse = Mat::Zero(source.rows, source.cols);
  if (source.cols > 0)
    inverse.bottomRows(source.rows - f) = pseudo_inverse(source.slice(f, source.rows)).transpose();
  return target.transposed_times(inverse).transpose();
}

/// The coordinates of u[k], the last of Uf.
In present_input(In factor, const WindowShape& shape) {
  return columns(factor, shape.future_inputs() - shape.nu, shape.future_inputs());
}

/// The covariances of the residuals [w, v].
void set_noises(System& s, In residuals) {
  const Mat noise = gram(residuals);
  s.Q = noise.topLeftCorner(s.nx(), s.nx());
  s.S = noise.topRightCorner(s.nx(), s.ny());
  s.R = noise.bottomRightCorner(s.ny(), s.ny());
}

/// `unseen`, unless empty, is a covariance that the innovations lacked. Adding it as below leaves K and P as
/// they are.
Shared<Predictor> predictor_for(System system, const Mat& unseen, const Vec& y_variance) {
  Gains gains = solve_riccati(system);
  if (unseen.size()) {
    system.Q += sandwich(gains.K, unseen);
    system.S += mul(gains.K, unseen);
    system.R += unseen;
    gains.Se += unseen;
  }
  return std::make_shared<Predictor>(std::move(system), std::move(gains), y_variance);
}

}  // namespace

const char* model_name(Direction direction) {
  return direction == Direction::forward ? "model" : "backward model";
}

double Dynamics::radius_A() const {
  double radius = 0;
  for (const auto& mode : modes) radius = std::max(radius, std::abs(mode));
  return radius;
}

Vec channel_weights(const FitOptions& options, const Vec& deviations) {
  return options.standardize ? Vec(deviations.cwiseInverse()) : Vec(Vec::Ones(deviations.size()));
}

Identifier::Identifier(const Projection& projection, In z, const Screened& data, const FitOptions& options,
                       Index spare)
    : factor_(projection.factor),
      y_(Coordinates::of_y(projection, data.shape.ny)),
      z_{z},
      shape_(data.shape),
      y_weights_(channel_weights(options, data.y_deviations())),
      z_weights_(channel_weights(options, data.z_deviations()(shape_.z_independent))),
      spare_(spare) {}

/// Regresses a future on the regressors before `end`, and keeps the share of those from `begin` on.
Mat Identifier::oblique_projection(Mat future, Index begin, Index end) const {
  future.bottomRows(future.rows() - end).setZero();
  if (begin == 0) return future;
  const In kept = columns(factor_, begin, end);
  Mat coefficients = future.middleRows(begin, end - begin);
  solve_upper(kept.slice(begin, end), coefficients);
  assign_product(future.topRows(begin), kept.slice(0, begin), coefficients);
  return future;
}

/// The leading left singular vectors of (future weights - known explained)', projected on the past.
Svd Identifier::svd_of_rest(const Coordinates& future, const Vec& weights, In known, In explained,
                            Index order) const {
  const Index begin = shape_.future_inputs();
  const Index end = factor_.rows - shape_.ny;
  const In known_past = known.slice(begin, end);
  if (!future.unsolved) {
    Mat projected = scaled(future.solved.slice(begin, end), {}, weights);
    add_product(projected, known_past, explained, -1);
    return leading_svd(projected.transpose(), order, spare_);
  }
  const auto from_past = [&](In past) -> Mat {
    Mat all = Mat::Zero(factor_.rows, past.cols);
    all.middleRows(begin, end - begin) = to_mat(past);
    return scaled(future.transposed_times(all), weights, {}) - mul(explained.t(), mul(known_past.t(), past));
  };
  const auto to_past = [&](In entries) -> Mat {
    return future.times(scaled(entries, weights, {})).middleRows(begin, end - begin) -
           mul(known_past, mul(explained, entries));
  };
  return leading_svd({future.cols(), end - begin, from_past, to_past}, order, spare_);
}

Identifier::States Identifier::extract_states(const Coordinates& future, const Vec& by_channel, Index order,
                                              const States& known, Svd& svd) const {
  const Index q = factor_.rows;
  if (order == 0) return {Mat(q, 0), Mat(q, 0)};
  const Index past_begin = shape_.future_inputs();
  const Index past_end = q - shape_.ny;
  const Index channels = by_channel.size();
  const Index shifted = future.cols() - channels;
  const Vec weights = by_channel.replicate(future.cols() / channels, 1);
  // future = known.now * explained + a rest, which this stage models. Stage 1 has no known states.
  const Mat explained = scaled(regress(shape_, known.now, future), {}, weights);

  // That rest, projected on the past, is U s V'. Then O = U sqrt(s).
  if (svd.u.cols() < order) svd = svd_of_rest(future, weights, known.now, explained, order);
  const Index rank = rank_of(svd.values, order);
  const Vec roots = svd.values.head(rank).cwiseSqrt();
  const Mat observability = scaled(svd.u.leftCols(rank), {}, roots);
  Mat to_now = Mat::Zero(future.cols(), order);  // pinv(O)'
  Mat to_next = Mat::Zero(shifted, order);       // pinv(O-)'
  to_now.leftCols(rank) = scaled(svd.u.leftCols(rank), {}, roots.cwiseInverse());
  if (rank > 0) to_next.leftCols(rank) = pseudo_inverse(observability.topRows(shifted)).transpose();

  // X = pinv(O) (future / past), and likewise at k + 1, where the past has gained u[k] and y[k].
  // Zf- or Yf- is the future with no weight on its first sample.
  const Mat on_later = above(zeros(channels, order), scaled(to_next, weights.head(shifted), {}));
  const Mat both = future.times(beside(scaled(to_now, weights, {}), on_later));
  States states{oblique_projection(both.leftCols(order), past_begin, past_end),
                oblique_projection(both.rightCols(order), past_begin - shape_.nu, q)};
  states.now -= mul(known.now, mul(explained, to_now));
  states.next -= mul(known.next, mul(explained.leftCols(shifted), to_next));
  return states;
}

Identified Identifier::identify(Index nx, Index n1) {
  const Index ny = shape_.ny;
  const Index q = shape_.regressors();
  const Mat y_now = to_mat(columns(factor_, q - ny, q));

  const States first = extract_states(z_, z_weights_, n1, {Mat(q, 0), Mat(q, 0)}, stage1_);
  const States second = extract_states(y_, y_weights_, nx - n1, first, stage2_[n1]);
  const Mat X = beside(first.now, second.now);
  const Mat X_next = beside(first.next, second.next);

  System s;
  s.A = Mat::Zero(nx, nx);
  s.A.topLeftCorner(n1, n1) = regress(shape_, first.now, first.next).transpose();
  s.A.bottomRows(nx - n1) = regress(shape_, X, second.next).transpose();
  s.Cy = regress(shape_, X, y_now).transpose();

  // [w; v] = [Xnext; y[k]] - [A; Cy] X. Its part along u[k] gives B and Dy, and its part outside Uf is noise.
  const Mat residuals = beside(X_next, y_now) - mul(X, above(s.A, s.Cy).transpose());
  set_noises(s, residuals.bottomRows(q - shape_.future_inputs()));
  const Mat on_input = least_squares(present_input(factor_, shape_), residuals).transpose();
  s.B = on_input.topRows(nx);
  s.Dy = on_input.bottomRows(ny);

  const Index rank = rank_of(stage1_.values, n1) + rank_of(stage2_[n1].values, nx - n1);
  return {std::move(s), X, gram(X), n1 > 0 ? stage1_.values : Vec(), stage2_[n1].values, nx - rank};
}

Identified identify_noise(System s, const Mat& factor, const WindowShape& shape, const Vec& weights) {
  const Index nx = s.nx();
  const Index ny = shape.ny;
  const Index q = shape.regressors();
  const auto y = [&](Index lead) { return columns(factor, q + (lead - 1) * ny, q + lead * ny); };
  const auto u = [&](Index lead) {
    const Index end = shape.future_inputs() - lead * shape.nu;
    return columns(factor, end - shape.nu, end);
  };
  const Mat dynamics = above(beside(s.A, s.B), beside(s.Cy, s.Dy)).transpose();  // [x, u] to [next x, y]

  // Yf less the response to Uf is O x, and noise.
  const auto states_at = [&](Index first) {
    const Index count = shape.horizon - first;
    Mat free(count * ny, q);
    Mat observability(count * ny, nx);
    Mat forced = Mat::Zero(q, nx);
    Mat seen = scaled(s.Cy, weights, {});
    for (Index k = 0; k < count; ++k) {
      const Mat next = mul(beside(forced, u(first + k)), dynamics);
      free.middleRows(k * ny, ny) =
          scaled(Mat(to_mat(y(first + k)) - next.rightCols(ny)), {}, weights).transpose();
      observability.middleRows(k * ny, ny) = seen;
      forced = next.leftCols(nx);
      seen = mul(seen, s.A);
    }
    return Mat(least_squares(observability, free, kUnseenState).transpose());
  };
  Mat X = states_at(0);
  X.bottomRows(ny).setZero();  // the past at k lacks y[k]

  set_noises(s, Mat(beside(states_at(1), y(0)) - mul(beside(X, u(0)), dynamics)));
  return {std::move(s), X, gram(X), {}, {}};
}

Mat regress_on_windows(const Mat& factor, const WindowShape& shape, const Mat& X, const Mat& signal) {
  const Mat on_states = regress(shape, X, signal);
  return above(on_states, least_squares(present_input(factor, shape), Mat(signal - mul(X, on_states))));
}

Dynamics solve_gain(Identified identified, const Hankel& hankel, Direction direction, double assumed_noise) {
  const Vec variance = hankel.y_deviations().cwiseAbs2();
  System system = identified.system;
  const auto add_noise = [&](double share) {
    system.Q.diagonal() += share * identified.Sx.diagonal();
    system.R.diagonal() += share * variance;
  };
  add_noise(assumed_noise);
  // Almost always the first try succeeds. Otherwise Q and R are raised until the predictor is stable.
  for (double added = 0;;) {
    try {
      auto predictor = predictor_for(system, hankel.imputed_covariance, variance);
      auto modes = eigenvalues(direction == Direction::forward ? system.A : Mat());
      return {std::move(identified), std::move(predictor), assumed_noise, added, std::move(modes)};
    } catch (const NumericalError& error) {
      added = added > 0 ? 1e3 * added : kFirstNoise;
      if (added > kMostNoise)
        fail_numerically("the ", model_name(direction), " has no stable predictor (", error.what(),
                         "); try a ridge or another nx");
      add_noise(added);
    }
  }
}

}  // namespace psidx
