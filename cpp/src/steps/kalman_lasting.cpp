#include "steps/kalman_lasting.hpp"

#include <cmath>

#include "kernels/kernels.hpp"
#include "linalg/decompose.hpp"
#include "linalg/lyapunov.hpp"
#include "steps/smoother.hpp"

namespace psidx {

LastingPattern::LastingPattern(const Predictor& p, const SampleModel& sample, const Element& e,
                               const Mat& settled_P, const Mat& updated_P)
    : missing(sample.missing()),
      P(settled_P),
      on_x_(Mat::Identity(p.nx, p.nx) - mul(e.J, updated_P)),
      offsets_(sample.on_present()),
      on_state_(to_mat(In(sample.on_state()).t())),
      on_adjoint_(to_mat(In(sample.with_next_state()).t())) {
  const Mat b = p.input_matrix + mul(offsets_, pick_rows(p.input_matrix, missing));
  const Mat eta = p.information_matrix + mul(offsets_, pick_rows(p.information_matrix, missing));
  on_sample_ = mul(eta, updated_P);
  loop.Ft = mul(on_x_, e.Ft);
  loop.F = loop.Ft.transpose();
  loop.input_matrix = b + mul(on_sample_, e.Ft);
  loop.information_matrix = mul(eta, on_x_.transpose());
  loop.J = mul(e.J, on_x_.transpose());
  loop.memory = p.memory_of(loop.Ft);
  N_ = solve_lyapunov(loop.Ft, loop.J).value_or(loop.J);
}

Index LastingPattern::clear_holes(Out samples) const {
  constexpr Index kBlock = 32;
  const Vec zeros = Vec::Zero(samples.cols);
  Index done = 0;
  for (Index rows = 0; done < samples.rows; done += rows) {
    rows = std::min(kBlock, samples.rows - done);
    double* first = samples.data + done * samples.stride;
    const auto each_hole = [&](const auto& visit) {
      for (Index j : missing)
        for (Index i = 0; i < rows; ++i) visit(first[i * samples.stride + j]);
    };
    bool same = true;
    each_hole([&](double value) { same &= std::isnan(value); });
    if (!same) break;
    each_hole([](double& value) { value = 0; });
    if (kernels::active().centre(first, samples.stride, zeros.data(), first, samples.stride, rows,
                                 samples.cols))
      continue;
    each_hole([](double& value) { value = NAN; });  // another channel is missing too
    break;
  }
  return done;
}

Vec LastingPattern::predict(In samples, const Vec& start, Out x) const {
  predict_states(loop, Direction::forward, samples, {{0, samples.rows, &start}}, x);
  return past_the_end(loop.F, Direction::forward, x);
}

/// `values` lacks only the offsets.
void LastingPattern::fill(Out samples, Mat values) const {
  add_product(values, samples, offsets_);
  for (Index j = 0; j < size_of(missing); ++j)
    for (Index i = 0; i < samples.rows; ++i) samples.data[i * samples.stride + missing[j]] = values(i, j);
}

void LastingPattern::update(Out samples, Out x, bool updated) const {
  Mat after = mul(samples, on_sample_);
  add_product(after, x, on_x_);
  fill(samples, mul(after, on_state_));
  if (updated) as_block(x) = after;
}

Readout LastingPattern::before_update(const Readout& r, bool updated) const {
  Mat on_samples = r.on_samples.size() ? r.on_samples : Mat(Mat::Zero(offsets_.rows(), r.on_states.cols()));
  const Mat on_missing = pick_rows(on_samples, missing);
  Mat on_updated = mul(on_state_, on_missing);
  if (updated) on_updated += r.on_states;
  on_samples += mul(offsets_, on_missing) + mul(on_sample_, on_updated);
  Mat on_states = mul(on_x_, on_updated);
  if (!updated) on_states += r.on_states;
  return {std::move(on_samples), std::move(on_states), r.constant};
}

void LastingPattern::smooth(Out samples, Out x, Out lambda) const {
  const Vec r = as_block(lambda).row(lambda.rows - 1);
  sweep_adjoints(loop, Direction::forward, samples, {{0, samples.rows, &r}}, x, lambda);
  // The smoothed state is x + P r, and r before a sample is lambda of the one before.
  const Vec first = past_the_end(loop.Ft, Direction::backward, lambda);
  const Out earlier = next_rows(lambda, Direction::backward);
  as_block(earlier).row(0) = first;
  add_product(x, earlier, P);
  Mat values = mul(x, on_state_);
  add_product(values, lambda, on_adjoint_);
  fill(samples, std::move(values));
}

// The loop takes the first state as N(0, P). It gives the state after the rows, and r and N before them.
// Taking that prior out again leaves the element: with G = (I - N P)^-1, J = G N, eta = G r and F' = G T',
// where T is the loop's transition over all the rows.
Element LastingPattern::summarise(Mat samples) const {
  for (Index j : missing) samples.col(j).setZero();
  const Index nx = P.rows();
  const Element run = summarise_steady(loop, Direction::forward, samples, true);
  const Mat Tt = samples.rows() < loop.memory ? power(loop.Ft, samples.rows()) : Mat(Mat::Zero(nx, nx));
  const Mat N = N_ - sandwich(Tt, N_);
  const Vec inverse_std = inverse_roots(P.diagonal());
  const Vec state_std = inverse_std.cwiseInverse();
  const Mat system = scaled(Mat(Mat::Identity(nx, nx) - mul(N, P)), state_std, inverse_std);
  const Mat solved =
      scaled(solve(system, scaled(beside(beside(Tt, N), run.eta), state_std, {})), inverse_std, {});

  Element e{solved.leftCols(nx), solved.middleCols(nx, nx), {}, {}, solved.col(2 * nx)};
  symmetrize(e.J);
  e.C = P - sandwich(e.Ft.transpose(), Mat(P - sandwich(P, N)));
  e.b = run.b - apply(e.Ft.transpose(), apply(P, run.eta));
  return e;
}

}  // namespace psidx
