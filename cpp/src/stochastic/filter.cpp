#include "stochastic/filter.hpp"

#include <cmath>

#include "base/errors.hpp"
#include "base/interrupt.hpp"
#include "linalg/covariance.hpp"
#include "linalg/triangular.hpp"

namespace psidx::stochastic {

Mat joint_root(In top, In bottom) {
  Mat factor = Mat::Zero(top.cols, top.cols);
  Mat rows = above(top, bottom);
  qr_update(factor, rows);
  return factor;
}

void Convergence::record(const Mat& before, const Mat& after, const Vec& variances) {
  const Vec scale = inverse_roots(variances.cwiseMax(before.diagonal()));
  const double change = scaled(Mat(after - before), scale, scale).cwiseAbs().maxCoeff();
  stalled_ = change < least_ || change > kNoise ? 0 : stalled_ + 1;
  least_ = std::min(least_, change);
}

Filter::Filter(const System& system) : s(system), At(s.A.transpose()), Ct(s.Cy.transpose()) {
  const Mat root = covariance_root(s.noise());
  w_root = root.leftCols(s.nx());
  v_root = root.rightCols(s.ny());
}

Step Filter::make_step(const Mat& root, const Indices& present) const {
  const Index nx = s.nx();
  const Index count = size_of(present);
  Step step;
  step.present = present;
  step.root = root;
  step.P = gram(root);

  // Se^-1 [Cy P, Cy P A' + S', Cy, Syz] on the channels present
  Mat gains = Mat::Zero(s.ny(), 3 * nx + s.nz());
  if (count > 0) {
    const Mat C = pick_rows(s.Cy, present);
    const Mat seen = mul(root, C.transpose());
    Mat sides(count, gains.cols());
    assign_product(sides.leftCols(nx), seen.transpose(), root);
    for (Index i = 0; i < count; ++i) {
      sides.row(i).segment(nx, nx) = s.S.col(present[i]).transpose();
      sides.row(i).tail(s.nz()) = s.Syz.row(present[i]);
    }
    add_product(sides.middleCols(nx, nx), sides.leftCols(nx), At);
    sides.middleCols(2 * nx, nx) = C;
    const Mat solved = solve_semidefinite(Mat(gram(seen) + pick(s.R, present, present)), sides);
    for (Index i = 0; i < count; ++i) gains.row(present[i]) = solved.row(i);
  }
  step.Kft = gains.leftCols(nx);
  step.Kt = gains.middleCols(nx, nx);
  step.Wt = gains.middleCols(2 * nx, nx);
  step.Et = gains.rightCols(s.nz());

  // P[k+1|k] = F P F' + cov(w - K v)
  step.Ft = At;
  step.noise = w_root;
  add_product(step.Ft, Ct, step.Kt, -1);
  add_product(step.noise, v_root, step.Kt, -1);
  step.next_root = joint_root(mul(root, step.Ft), step.noise);
  step.next_P = gram(step.next_root);
  step.size = step.next_P.diagonal() + s.Q.diagonal();
  if (!step.next_P.allFinite())
    fail_numerically(
        "the error covariance overflows: A has an unstable mode that the samples of y do not show");
  return step;
}

Mat Filter::filtered_root(const Step& step) const {
  return above(Mat(step.root - mul(step.root, mul(Ct, step.Kft))), Mat(-mul(v_root, step.Kft)));
}

void Filter::advance(State& state, const Indices& present) const {
  if (!state.last || state.last->present != present) state.convergence = {};
  if (state.convergence.reached()) return;
  checkpoint();
  state.last = std::make_shared<const Step>(make_step(state.root, present));
  state.root = state.last->next_root;
  state.convergence.record(state.last->P, state.last->next_P, state.last->size);
}

FilteredSegment Filter::run(State& state, View y, View u, bool updated) const {
  checkpoint();
  const Index n = y.rows;
  // e starts as y - Dy u, with zero where it is missing. x has a row for the state after the samples.
  Mat e = to_mat(y);
  add_product(e, u, s.Dy.transpose(), -1);
  Mat x = above(state.x, mul(u, s.B.transpose()));
  Mat eps = Mat::Zero(n, s.nz());

  std::vector<std::shared_ptr<const Step>> steps;
  const Indices all = range(0, s.ny());
  Indices present;
  for (Index k = 0; k < n; ++k) {
    const bool complete = !std::isnan(e.row(k).sum());
    present.clear();
    for (Index j = 0; j < s.ny() && !complete; ++j) {
      if (std::isnan(y(k, j)))
        e(k, j) = 0;
      else
        present.push_back(j);
    }
    advance(state, complete ? all : present);
    steps.push_back(state.last);
  }

  for (Index begin = 0, end = 0; begin < n; begin = end) {
    while (end < n && steps[end] == steps[begin]) ++end;
    const Step& step = *steps[begin];
    const Out innovations = Out(e).slice(begin, end), states = Out(x).slice(begin, end);
    // x[k+1|k] = F x[k|k-1] + K y[k] + B u[k]
    add_product(Out(x).slice(begin + 1, end + 1), innovations, step.Kt);
    for (Index k = begin; k < end; ++k) add_row_product(&x(k + 1, 0), &x(k, 0), step.Ft);
    if (!updated) continue;
    add_product(innovations, states, Ct, -1);
    add_product(states, innovations, step.Kft);
    add_product(Out(eps).slice(begin, end), innovations, step.Et);
  }
  state.x = x.row(n);
  return {std::move(steps), std::move(e), x.topRows(n), std::move(eps)};
}

}  // namespace psidx::stochastic
