// The equations in the header have a window in each column, as the paper does. The code holds their
// transposes: a column for each entry of a future, or each state, and a row for each coordinate. The
// coordinates are in the regressors' order, that of time, so a projection keeps some of the rows.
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

/// Where the future is not formed, the coefficients come from the source's pseudo-inverse.
Mat regress(In source, const Coordinates& future) {
  if (!future.unsolved) return least_squares(source, future.solved);
  if (source.cols == 0) return Mat(0, future.cols());
  return future.transposed_times(pseudo_inverse(source).transpose()).transpose();
}

/// The coordinates of y and of u at k + lead.
In y_at(In factor, const WindowShape& shape, Index lead) {
  return factor.columns(shape.y_column(lead), shape.y_column(lead) + shape.ny);
}
In u_at(In factor, const WindowShape& shape, Index lead) {
  return factor.columns(shape.u_column(lead), shape.u_column(lead) + shape.nu);
}

/// The projection on the first `count` regressors.
Mat on_first(Index count, Mat coordinates) {
  coordinates.bottomRows(coordinates.rows() - count).setZero();
  return coordinates;
}

/// The covariances of the residuals [w, v].
void set_noises(System& s, In X, In X_next, In y, In u) {
  const Mat noise = gram(
      Mat(beside(X_next, y) - mul(beside(X, u), above(beside(s.A, s.B), beside(s.Cy, s.Dy)).transpose())));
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
      shape_(data.shape),
      y_(Coordinates::of_y(projection, data.shape.ny)),
      z_{z},
      y_weights_(channel_weights(options, data.y_deviations())),
      z_weights_(channel_weights(options, data.z_deviations()(shape_.z_independent))),
      spare_(spare) {
  if (shape_.nu == 0) return;
  Indices future_y;
  for (Index lead = 0; lead < shape_.horizon; ++lead)
    for (Index j = 0; j < shape_.ny; ++j) future_y.push_back(shape_.y_column(lead) + j);
  // z sees no later sample.
  Mat causal_z = to_mat(z);
  const Index nz = z_weights_.size();
  for (Index k = 0; k < z.cols; ++k) causal_z.col(k).tail(z.rows - shape_.past(k / nz + 1)).setZero();
  y_ = {free_y_ = free_response(factor_, future_y)};
  z_ = {free_z_ = free_response(causal_z, range(0, z.cols))};
}

/// The future inputs' innovations are set so that those inputs are zero.
Mat Identifier::free_response(In coordinates, const Indices& future) const {
  Indices later;
  for (Index lead = 0; lead < shape_.length() - shape_.horizon; ++lead)
    for (Index j = 0; j < shape_.nu; ++j) later.push_back(shape_.u_column(lead) + j);
  Mat on_inputs = pick(coordinates, later, future);
  solve_upper(pick(factor_, later, later), on_inputs);
  const Indices past = range(0, shape_.past());
  Mat response = pick(coordinates, past, future);
  add_product(response, pick(factor_, past, later), on_inputs, -1);
  return response;
}

/// The leading left singular vectors of (future weights - known explained)', projected on the past.
Svd Identifier::svd_of_rest(const Coordinates& future, const Vec& weights, In known, In explained,
                            Index order) const {
  const Index end = shape_.past();
  const In known_past = known.slice(0, end);
  if (!future.unsolved) {
    Mat projected = scaled(future.solved.slice(0, end), {}, weights);
    add_product(projected, known_past, explained, -1);
    return leading_svd(projected.transpose(), order, spare_);
  }
  const auto from_past = [&](In past) -> Mat {
    Mat all = Mat::Zero(factor_.rows, past.cols);
    all.topRows(end) = to_mat(past);
    return scaled(future.transposed_times(all), weights, {}) - mul(explained.t(), mul(known_past.t(), past));
  };
  const auto to_past = [&](In entries) -> Mat {
    return future.times(scaled(entries, weights, {})).topRows(end) - mul(known_past, mul(explained, entries));
  };
  return leading_svd({future.cols(), end, from_past, to_past}, order, spare_);
}

Identifier::States Identifier::extract_states(const Coordinates& future, const Vec& by_channel, Index order,
                                              const States& known, Svd& svd) const {
  const Index q = factor_.rows;
  if (order == 0) return {Mat(q, 0), Mat(q, 0)};

  const Index channels = by_channel.size();
  const Index shifted = future.cols() - channels;
  const Vec weights = by_channel.replicate(future.cols() / channels, 1);
  // future = known.now * explained + a rest, which this stage models. Stage 1 has no known states.
  // A free response has coordinates on the past alone.
  const Mat explained = scaled(regress(known.now.topRows(future.solved.rows), future), {}, weights);

  // That rest, projected on the past, is U s V'. Then O = U sqrt(s).
  if (svd.u.cols() < order) svd = svd_of_rest(future, weights, known.now, explained, order);
  const Index rank = rank_of(svd.values, order);
  const Vec roots = svd.values.head(rank).cwiseSqrt();
  Mat to_now = Mat::Zero(future.cols(), order);  // pinv(O)'
  to_now.leftCols(rank) = scaled(svd.u.leftCols(rank), {}, roots.cwiseInverse());
  const Mat on_now = scaled(to_now, weights, {});
  const Index past = shape_.past();
  // X = pinv(O) (future / past), less the known states' share.
  const auto states_from = [&](const Mat& combined) -> Mat {
    return above(combined.topRows(past), zeros(q - past, order)) - mul(known.now, mul(explained, to_now));
  };

  if (shape_.nu > 0) {
    // Xnext has the same weights on the past, one sample later.
    Mat now = states_from(future.times(on_now));
    Mat on_past = now.topRows(past);
    solve_upper(factor_.columns(0, past).slice(0, past), on_past);
    return {std::move(now), mul(factor_.columns(shape_.past(1) - past, shape_.past(1)), on_past)};
  }
  const Mat observability = scaled(svd.u.leftCols(rank), {}, roots);
  Mat to_next = Mat::Zero(shifted, order);  // pinv(O-)'
  if (rank > 0) to_next.leftCols(rank) = pseudo_inverse(observability.topRows(shifted)).transpose();

  // Xnext is the same at k + 1, where the past has gained y[k].
  // Zf- or Yf- is the future with no weight on its first sample.
  const Mat on_later = above(zeros(channels, order), scaled(to_next, weights.head(shifted), {}));
  const Mat both = future.times(beside(on_now, on_later));
  return {states_from(both.leftCols(order)),
          both.rightCols(order) - mul(known.next, mul(explained.leftCols(shifted), to_next))};
}

Identified Identifier::identify(Index nx, Index n1) {
  const Index ny = shape_.ny;
  const Index q = shape_.regressors();
  const In y_now = y_at(factor_, shape_, 0);
  const In u_now = u_at(factor_, shape_, 0);

  const States first = extract_states(z_, z_weights_, n1, {Mat(q, 0), Mat(q, 0)}, stage1_);
  const States second = extract_states(y_, y_weights_, nx - n1, first, stage2_[n1]);
  const Mat X = beside(first.now, second.now);
  const Mat X_next = beside(first.next, second.next);

  // To regress on y[k]'s innovation too is to leave out its coordinates.
  Mat u_alone = to_mat(u_now);
  u_alone.middleRows(shape_.y_column(0), ny).setZero();
  System s;
  s.A = zeros(nx, nx);
  s.B = zeros(nx, shape_.nu);
  const auto regress_states = [&](Index begin, const Mat& known, const Mat& next) {
    const Mat found = least_squares(beside(known, u_alone), next).transpose();
    s.A.block(begin, 0, next.cols(), known.cols()) = found.leftCols(known.cols());
    s.B.middleRows(begin, next.cols()) = found.rightCols(shape_.nu);
  };
  regress_states(0, first.now, first.next);
  regress_states(n1, X, second.next);
  const Mat found = least_squares(shape_.feedthrough ? beside(X, u_now) : X, y_now).transpose();
  s.Cy = found.leftCols(nx);
  s.Dy = shape_.feedthrough ? Mat(found.rightCols(shape_.nu)) : zeros(ny, shape_.nu);
  set_noises(s, X, X_next, y_now, u_now);

  const Index rank = rank_of(stage1_.values, n1) + rank_of(stage2_[n1].values, nx - n1);
  return {std::move(s), X, gram(X), n1 > 0 ? stage1_.values : Vec(), stage2_[n1].values, nx - rank, X_next};
}

Identified identify_noise(System s, const Mat& factor, const WindowShape& shape, const Vec& weights) {
  const Index nx = s.nx();
  const Index ny = shape.ny;
  const Index q = shape.regressors();
  const auto y = [&](Index lead) { return y_at(factor, shape, lead); };
  const auto u = [&](Index lead) { return u_at(factor, shape, lead); };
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
    return on_first(shape.past(first), least_squares(observability, free, kUnseenState).transpose());
  };
  const Mat X = states_at(0);
  set_noises(s, X, states_at(1), y(0), u(0));
  return {std::move(s), X, gram(X), {}, {}};
}

Mat regress_on_windows(const Mat& factor, const WindowShape& shape, const Mat& X, const Mat& signal) {
  return least_squares(beside(X, u_at(factor, shape, 0)), signal);
}

// The model rests where (I - A) x - B u = mean(w). Of those points this takes the nearest to the centres, in
// standard deviations. An integrator rests at one u alone, whatever x is.
Vec levels_at_rest(const Identified& found, const Mat& factor, const Hankel& hankel) {
  const WindowShape& shape = hankel.shape;
  const System& s = found.system;
  Mat mean = window_means(hankel.sums, shape.regressor_entries(Direction::forward));
  const Vec u = mean.middleRows(shape.u_column(0), shape.nu);
  const Vec y = mean.middleRows(shape.y_column(0), shape.ny);
  solve_upper_transposed(factor, mean);
  const Vec x = mul(found.X.transpose(), mean);
  const Vec w = Vec(mul(found.X_next.transpose(), mean)) - apply(s.A, x) - apply(s.B, u);
  const Vec sizes =
      above(Vec(found.Sx.diagonal().cwiseSqrt()), Vec(hankel.deviations.segment(shape.ny, shape.nu)));
  const Mat equations = scaled(beside(Mat(identity(s.nx()) - s.A), Mat(-s.B)), {}, sizes);
  const Vec rest = sizes.cwiseProduct(apply(pseudo_inverse(equations), w));
  const Vec moved = Vec(above(x, u)) - rest;

  const Indices z = shape.z_now_entries();
  const Mat on_z = regress_on_windows(factor, shape, found.X,
                                      coordinates(factor, hankel.sums, shape, Direction::forward, z));
  Vec levels = Vec::Zero(shape.channels());
  levels.head(shape.ny) = y - apply(beside(s.Cy, s.Dy), moved);
  levels.segment(shape.ny, shape.nu) = rest.tail(shape.nu);
  levels.tail(shape.nz) = window_means(hankel.sums, z) - apply(on_z.transpose(), moved);
  return levels;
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
