#include "fit/simulation.hpp"

#include "fit/initial_state.hpp"
#include "linalg/decompose.hpp"
#include "steps/output_error.hpp"

namespace psidx {
namespace {

/// Of two estimates, the one with the lower cost is likely the nearer to the truth once it gains twice what
/// chance would give it, as in Akaike's criterion.
constexpr double kChanceFactor = 2;
/// The prior variance of a trial's first state, over the variance that the data leave it. So it is free.
constexpr double kWidePrior = 1e9;

Reading reading_of_y_and_u(const Training& t, const Screened& data, Slices trials, Index nx) {
  Reading reading;
  reading.y_channels = data.reading.y_channels;
  reading.u_channels = data.reading.u_channels;
  reading.centre = data.reading.centre.head(reading.ns());
  reading.layout =
      Layout(std::move(trials), choose_chunk_rows(t.options.execution.chunk_rows, reading.ns(), nx, 0), 0);
  return reading;
}

/// Each trial's first state by least squares, with all but the `free` states at zero. That is the Kalman
/// smoother of a model with K = 0.
Mat first_states(const Training& t, const Screened& data, const ModalSystem& modal, const Indices& free) {
  const Index n = modal.states();
  const Index nu = modal.nu();
  const Vec variance = data.y_deviations().cwiseAbs2();
  System system;
  system.A = modal.A;
  system.B = modal.B;
  system.Cy = modal.C;
  system.Dy = modal.D.leftCols(nu);
  Gains gains;
  gains.K.setZero(n, data.shape.ny);
  gains.Se = variance.asDiagonal();
  auto predictor =
      std::make_shared<Predictor>(std::move(system), std::move(gains), variance, Mat::Zero(n, n));
  const Vec scales = inverse_roots(predictor->J_total.diagonal());
  for (Index k : free) predictor->P0(k, k) = kWidePrior * scales[k] * scales[k];

  // After a quarter of the memory, a hundred-millionth of the first state's energy is left.
  Slices heads = t.trials;
  for (Slice& head : heads) head.end = std::min(head.end, head.begin + predictor->memory / 4 + n);
  Reading reading = reading_of_y_and_u(t, data, std::move(heads), n);
  if (modal.D.cols() > nu) reading.centre.head(reading.ny()) += modal.D.col(nu);
  Recursions r;
  r.forward = Track(std::move(predictor));
  if (data.gaps.y_holes > 0) r.filler = r.forward;
  const Track track = t.run.scan(reading, std::move(r)).forward;

  Mat x0 = Mat::Zero(size_of(t.trials), n);
  for (const auto& [id, boundary] : track.boundaries)
    if (const Piece& piece = reading.layout.pieces[id]; piece.begin == t.trials[piece.slice].begin)
      x0.row(piece.slice) = boundary.x;
  return x0;
}

OutputErrorSums sum_errors(const Training& t, const Screened& data, const ModalSystem& system,
                           const Indices& free) {
  OutputErrorPass pass{reading_of_y_and_u(t, data, t.trials, 0), system, first_states(t, data, system, free)};
  if (pass.reading.layout.split)
    pass.starts = join_ends(pass, t.run(OutputErrorPass{pass.reading, system, pass.x0, {}, true}).ends);
  return t.run(std::move(pass));
}

double cost_of(const OutputErrorSums& sums, const Screened& data) {
  return sums.squares.cwiseQuotient(data.y_deviations().cwiseAbs2()).sum();
}

OutputErrors simulate_training(const Training& t, const Screened& data, const ModalSystem& system) {
  const OutputErrorSums sums = sum_errors(t, data, system, system.live_states());
  // The Gram matrix is of all rows, so a channel with holes has its errors spread over them all.
  OutputErrors out;
  out.rows = double(data.reading.layout.samples);
  const Vec shares = sums.counts / out.rows;
  out.weights = shares.cwiseSqrt().cwiseQuotient(data.y_deviations());
  out.cost = cost_of(sums, data);
  Mat with_direct = Mat::Zero(system.D.cols(), sums.products[0].cols());
  for (const Mat& products : sums.products) {
    with_direct += products.topRows(system.D.cols());
    out.products.push_back(scaled(products.bottomRows(data.shape.ny), shares.cwiseInverse(), {}));
  }
  out.gram = gram_of_features(system, with_direct, sums.edges);
  return out;
}

/// The cost of the plain system's response to u, with the refined one's transients. In many short trials the
/// poles can lower the cost by shaping the transients to fit the noise, and that must not count as a gain.
double cost_to_beat(const Training& t, const Screened& data, const ModalSystem& plain,
                    const ModalSystem& refined) {
  const Index n = plain.states();
  ModalSystem both{Mat::Zero(2 * n, 2 * n), above(Mat(Mat::Zero(n, plain.nu())), plain.B),
                   beside(refined.C, plain.C), plain.D};
  both.A.topLeftCorner(n, n) = refined.A;
  both.A.bottomRightCorner(n, n) = plain.A;
  return cost_of(sum_errors(t, data, both, refined.live_states()), data);
}

/// The windows with the centres of the columns from `first` on moved by these offsets.
Shared<Projected> moved(const Training& t, const Projected& past, Index first, const Vec& offsets) {
  Vec all = Vec::Zero(past.hankel->data.shape.channels());
  all.segment(first, offsets.size()) = offsets;
  return project_again(t, past, recentred(*past.hankel, all), past.route.ridge);
}

/// The refined system, with the noises that it leaves in the windows.
Dynamics dynamics_of(const OutputFit& found, const Forward& forward) {
  Identified identified = identify_noise(in_unit_states(found), forward.past->projection.factor,
                                         forward.data().shape, forward.data().y_deviations().cwiseInverse());
  identified.singular_values_z = forward.dynamics.identified.singular_values_z;
  identified.singular_values_y = forward.dynamics.identified.singular_values_y;
  identified.empty_states = forward.dynamics.identified.empty_states;
  return solve_gain(std::move(identified), forward.hankel(), Direction::forward,
                    forward.dynamics.assumed_noise);
}

/// How far z lies from its mean when the states and u are at zero.
Vec z_level(const Training& t, const Forward& forward) {
  const Features f = sum_features(t, forward, forward_recursions(t, forward));
  const Mat regressors = beside(f.ones(), beside(f.states(0, forward.orders.nx), f.u()));
  return least_squares(regressors, f.z(), f.tolerance()).row(0);
}

}  // namespace

double slowest_pole(const Screened& data) { return 1 - 1 / double(data.reading.layout.samples); }

Forward refit_for_simulation(const Training& t, const Forward plain) {
  if (t.options.focus != Focus::simulation) return plain;
  const Screened& data = plain.data();
  const WindowShape& shape = data.shape;
  const System& s = plain.predictor().system;
  // A response that the recording cuts short puts y's mean off its level at u's mean, so a constant is fitted
  // too. Sums with holes in them cannot be moved to that level.
  const bool levels = t.options.remove_y_mean && !data.reading.use_holes;
  const Mat D = levels ? beside(s.Dy, Mat(Mat::Zero(shape.ny, 1))) : s.Dy;
  const Vec sizes = inverse_roots(plain.dynamics.identified.Sx.diagonal()).cwiseInverse();
  const double radius = slowest_pole(data);
  const ModalSystem start = modal_form(s.A, s.B, s.Cy, D, sizes, radius);
  OutputFit found = minimise_output_error(
      start, [&](const ModalSystem& system) { return simulate_training(t, data, system); }, radius);
  if (cost_to_beat(t, data, start, found.system) - found.cost <= kChanceFactor * found.chance_gain) {
    if (plain.dynamics.radius_A() <= radius) return plain;
    found.system = start;  // the plain system, with its poles made stable
  }

  Forward forward = plain;
  forward.refined = true;
  if (levels) forward.past = moved(t, *forward.past, 0, found.system.D.col(shape.nu));
  forward = with_dynamics(t, forward, dynamics_of(found, forward));
  if (levels && t.has_z() && t.options.remove_z_mean)
    forward.past = moved(t, *forward.past, data.reading.ns(), z_level(t, forward));
  return forward;
}

}  // namespace psidx
