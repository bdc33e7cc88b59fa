#include "kalman/steady.hpp"

#include <cmath>

#include "base/errors.hpp"
#include "linalg/covariance.hpp"
#include "linalg/triangular.hpp"

namespace psidx {
namespace {

constexpr Index kMostLanes = 12;

/// row[t + 1] += row[t] transition, for `count` steps. Rows are `step` doubles apart.
///
/// One chain would wait on each step's result, so a long one is cut into lanes that run side by side. Each
/// lane's start is exact: the lane before's response from zero, plus what is left of that one's start.
void run_in_lanes(const Mat& transition, Index memory, double* first, Index step, Index count) {
  const kernels::Table& kernel = kernels::active();
  const Index nx = transition.rows();
  const Index lanes = nx <= 8 ? kMostLanes : kMostLanes / 2;  // as many as the vector registers hold
  const Index length = (count / lanes - 1) | 1;  // odd, so that the lanes fall in different cache sets
  // Many states keep one chain busy, so lanes then pay only if their starts take few steps to find.
  if (length >= std::max({Index{16}, nx, nx >= 6 * kernel.width ? 2 * memory : 0})) {
    const Index warm_up = std::min(length, memory);
    Mat ends(2 * lanes, nx);
    kernel.recur({transition.data(), nx, first + (length - warm_up) * step, step, warm_up, lanes,
                  length * step, ends.data()});
    const Mat across = warm_up < memory ? power(transition, length) : Mat();
    for (Index lane = 0; lane < lanes; ++lane) {
      double* start = first + lane * length * step;
      if (across.size()) kernel.combine(across.data(), nx, nx, nx, 1, start, &ends(lane, 0));
      std::copy_n(&ends(lane, 0), nx, start + length * step);
    }
    kernel.recur({transition.data(), nx, first, step, length - 1, lanes, length * step, nullptr});
    first += lanes * length * step;
    count -= lanes * length;
  }
  kernel.recur({transition.data(), nx, first, step, count, 1, 0, nullptr});
}

}  // namespace

Predictor::Predictor(System of, Gains with, Vec variance_of_y, Mat initial_covariance)
    : system(std::move(of)),
      gains(std::move(with)),
      y_variance(std::move(variance_of_y)),
      P0(std::move(initial_covariance)),
      nx(system.nx()),
      ny(system.ny()),
      ns(ny + system.nu()) {
  const Mat& K = gains.K;
  F = system.A - mul(K, system.Cy);
  Ft = F.transpose();
  input_matrix = above(K.transpose(), Mat((system.B - mul(K, system.Dy)).transpose()));
  const Mat weighted = solve_semidefinite(gains.Se, system.Cy);
  information_matrix = above(weighted, Mat(-mul(system.Dy.transpose(), weighted)));
  J = mul(system.Cy.transpose(), weighted);
  symmetrize(J);
  shown = nx;
  while (shown > 1 && system.Cy.col(shown - 1).isZero(0)) --shown;
  if (!F.topRightCorner(shown, nx - shown).isZero(0)) shown = nx;

  const std::optional<Mat> observed =
      solve_lyapunov(Ft.topLeftCorner(shown, shown), J.topLeftCorner(shown, shown));
  const std::optional<Mat> driven = solve_lyapunov(F, sandwich(K, gains.Se));
  if (ny > 0 && (!observed || !driven))
    fail_numerically("the predictor A - K Cy is not stable, so its estimates would diverge");
  J_total = J;
  if (observed) J_total.topLeftCorner(shown, shown) = *observed;
  state_std = inverse_roots(driven.value_or(J).diagonal()).cwiseInverse();
  memory = memory_of(Ft);
}

bool Predictor::forgets(const Mat& map_transposed, double share) const {
  for (Index i = 0; i < nx; ++i)
    for (Index j = 0; j < nx; ++j)
      if (!(std::abs(map_transposed(i, j)) * state_std[i] <= share * state_std[j])) return false;
  return true;
}

Index Predictor::memory_of(const Mat& map_transposed, double share) const {
  constexpr std::size_t kMostSquarings = 30;
  constexpr Index kBisections = 4;
  std::vector<Mat> squares{map_transposed};
  while (!forgets(squares.back(), share)) {
    if (squares.size() > kMostSquarings) return Index{1} << kMostSquarings;
    squares.push_back(mul(squares.back(), squares.back()));
  }
  const Index top = size_of(squares) - 1;
  Index enough = Index{1} << top;
  Index too_few = 0;
  Mat power = Mat::Identity(nx, nx);  // the map to the power too_few
  for (Index bit = top - 1; bit >= std::max<Index>(0, top - kBisections); --bit) {
    Mat higher = mul(power, squares[bit]);
    if (forgets(higher, share)) {
      enough = too_few + (Index{1} << bit);
    } else {
      power = std::move(higher);
      too_few += Index{1} << bit;
    }
  }
  return enough;
}

Predictor augmented(const Predictor& p, const System& other, In on_x) {
  const Index n = other.nx();
  const Mat on_y = other.B.leftCols(p.ny);
  const Mat on_u = other.B.rightCols(p.system.nu());
  System s;
  s.A = block_diagonal(p.system.A, other.A);
  s.A.bottomLeftCorner(n, p.nx) = mul(on_y, p.system.Cy);  // which A - K Cy cancels
  if (!on_x.empty()) s.A.bottomLeftCorner(n, p.nx) += to_mat(on_x);
  s.B = above(p.system.B, Mat(on_u + mul(on_y, p.system.Dy)));
  s.Cy = beside(p.system.Cy, zeros(p.ny, n));
  s.Dy = p.system.Dy;
  Gains gains;
  gains.K = above(p.gains.K, on_y);
  gains.Se = p.gains.Se;
  return {std::move(s), std::move(gains), p.y_variance,
          p.P0.size() ? block_diagonal(p.P0, zeros(n, n)) : Mat()};
}

void run_recursion(const Mat& transition, Index memory, Direction direction,
                   const std::vector<Stretch>& stretches, Out rows) {
  const bool forward = direction == Direction::forward;
  const auto first_of = [&](const Stretch& s) { return rows.row(forward ? s.at : s.at + s.rows - 1); };
  for (const Stretch& s : stretches) {
    if (s.start && s.start->size())
      std::copy_n(s.start->data(), rows.cols, first_of(s));
    else
      std::fill_n(first_of(s), rows.cols, 0.0);
  }
  const Index step = forward ? rows.stride : -rows.stride;
  for (Index k = 0, lanes = 0; k < size_of(stretches); k += lanes) {
    // Neighbouring trials of one length are lanes as they are.
    const Stretch& s = stretches[k];
    for (lanes = 1; lanes < kMostLanes && k + lanes < size_of(stretches); ++lanes)
      if (stretches[k + lanes].rows != s.rows || stretches[k + lanes].at != s.at + lanes * s.rows) break;
    if (lanes < 3)
      for (Index j = k; j < k + lanes; ++j)
        run_in_lanes(transition, memory, first_of(stretches[j]), step, s.rows - 1);
    else
      kernels::active().recur({transition.data(), rows.cols, first_of(s), step, s.rows - 1, lanes,
                               s.rows * rows.stride, nullptr});
  }
}

Out next_rows(Out rows, Direction direction) {
  rows.data += direction == Direction::forward ? rows.stride : -rows.stride;
  return rows;
}

Vec past_the_end(const Mat& transition_transposed, Direction direction, Out rows) {
  const Index last = direction == Direction::forward ? rows.rows - 1 : 0;
  return as_block(next_rows(rows, direction)).row(last).transpose() +
         apply(transition_transposed, as_block(rows).row(last));
}

void predict_states(const SteadyLoop& p, Direction direction, In samples,
                    const std::vector<Stretch>& stretches, Out x) {
  // x[k+1] = [K, B - K Dy] s[k], for all k in one product.
  assign_product(next_rows(x, direction), samples, p.input_matrix);
  // x[k+1] += F x[k], in the order of time.
  run_recursion(p.Ft, p.memory, direction, stretches, x);
}

void sweep_adjoints(const SteadyLoop& p, Direction direction, In samples,
                    const std::vector<Stretch>& stretches, In x, Out lambda) {
  // lambda[k-1] = Cy' Se^-1 e[k] = information_matrix' [y[k]; u[k]] - J x[k], for all k at once.
  const Index n = p.shown;
  auto earlier = as_block(next_rows(lambda, opposite(direction)));
  assign_product(earlier.leftCols(n), samples, p.information_matrix.leftCols(n));
  add_product(earlier.leftCols(n), In(x.t().slice(0, n)).t(), p.J.topLeftCorner(n, n), -1);

  // lambda[k-1] += F' lambda[k], against the order of time. lambda is a row, so it is multiplied by F.
  run_recursion(p.F.topLeftCorner(n, n), p.memory, opposite(direction), stretches,
                as_block(lambda).leftCols(n));
  if (n == lambda.cols) return;
  earlier.rightCols(lambda.cols - n).setZero();
  as_block(lambda).rightCols(lambda.cols - n).setZero();
}

}  // namespace psidx
