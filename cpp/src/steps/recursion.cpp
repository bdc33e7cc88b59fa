#include "steps/recursion.hpp"

#include <cmath>

#include "base/errors.hpp"
#include "io/archive.hpp"
#include "kernels/kernels.hpp"
#include "linalg/lyapunov.hpp"
#include "linalg/triangular.hpp"

namespace psidx {
namespace {

Index memory_of(const Recursion& r) {
  constexpr std::size_t kLongest = 30;
  std::vector<Mat> squares{r.Ft};
  while (!r.forgets(squares.back())) {
    if (squares.size() > kLongest) return Index{1} << kLongest;
    squares.push_back(mul(squares.back(), squares.back()));
  }
  // Bisect a little: the exact count does not matter, but twice too many would cost.
  Index steps = Index{1} << (squares.size() - 1);
  Mat known = Mat::Identity(r.nx, r.nx);
  Index kept = 0;
  for (Index bit = size_of(squares) - 2; bit >= std::max<Index>(0, size_of(squares) - 5); --bit) {
    Mat trial = mul(known, squares[bit]);
    if (r.forgets(trial))
      steps = kept + (Index{1} << bit);
    else
      known = std::move(trial), kept += Index{1} << bit;
  }
  return steps;
}

/// row[t + 1] += row[t] transition, for `count` steps of `step` doubles.
///
/// One chain would wait on each step's result, so a long one is cut into lanes that run side by side. Each
/// lane's start is exact: its predecessor's response from zero, plus what is left of that one's start.
void propagate(const Mat& transition, Index memory, double* first, Index step, Index count) {
  const kernels::Table& k = kernels::active();
  const Index nx = transition.rows(), lanes = nx <= 8 ? 12 : 6;
  const Index length = (count / lanes - 1) | 1;  // odd, so that the lanes fall in different cache sets
  if (length >= std::max<Index>(16, nx)) {
    const Index warm = std::min(length, memory);
    Mat ends(2 * lanes, nx);
    k.recur({transition.data(), nx, first + (length - warm) * step, step, warm, lanes, length * step,
             ends.data()});
    const Mat across = warm < memory ? power(transition, length) : Mat();
    for (Index lane = 0; lane < lanes; ++lane) {
      double* start = first + lane * length * step;
      if (across.size()) k.combine(across.data(), nx, nx, nx, 1, start, &ends(lane, 0));
      std::copy_n(&ends(lane, 0), nx, start + length * step);
    }
    k.recur({transition.data(), nx, first, step, length - 1, lanes, length * step, nullptr});
    first += lanes * length * step, count -= lanes * length;
  }
  k.recur({transition.data(), nx, first, step, count, 1, 0, nullptr});
}

void propagate_all(const Mat& transition, Index memory, bool from_last, const std::vector<Stretch>& stretches,
                   const Vec* Stretch::* start, Out rows) {
  for (const Stretch& s : stretches) {
    double* first = rows.data + (from_last ? s.at + s.rows - 1 : s.at) * rows.stride;
    if (s.*start && (s.*start)->size())
      std::copy_n((s.*start)->data(), rows.cols, first);
    else
      std::fill_n(first, rows.cols, 0.0);
    propagate(transition, memory, first, from_last ? -rows.stride : rows.stride, s.rows - 1);
  }
}

Out shifted(Out rows, Index by) { return {rows.data + by * rows.stride, rows.rows, rows.cols, rows.stride}; }

}  // namespace

void records(Archive& archive, Predictor& p) {
  archive("A", p.A), archive("B", p.B), archive("Cy", p.Cy), archive("Dy", p.Dy);
  archive("K", p.K), archive("Se", p.Se), archive("y_variance", p.y_variance), archive("P0", p.P0);
}

Recursion::Recursion(Predictor predictor)
    : Predictor(std::move(predictor)), nx(A.rows()), ny(Cy.rows()), ns(ny + B.cols()) {
  F = A - mul(K, Cy);
  Ft = F.transpose();
  innovation = above(Mat(Mat::Identity(ny, ny)), Mat(-Dy.transpose()));
  drive = above(K.transpose(), Mat((B - mul(K, Dy)).transpose()));
  const Mat weighted = solve_semidefinite(Se, Cy);
  evidence = above(weighted, Mat(-mul(Dy.transpose(), weighted)));
  J = mul(Cy.transpose(), weighted);
  symmetrize(J);
  const std::optional<Mat> seen = solve_lyapunov(Ft, J), driven = solve_lyapunov(F, sandwich(K, Se));
  if (!seen || !driven) refuse("the predictor A - K Cy is not stable, so its estimates would diverge");
  J_total = *seen;
  spread = inverse_roots(driven->diagonal()).cwiseInverse();
  memory = memory_of(*this);
}

bool Recursion::forgets(const Mat& map_transposed) const {
  for (Index i = 0; i < nx; ++i)
    for (Index j = 0; j < nx; ++j)
      if (!(std::abs(map_transposed(i, j)) * spread[i] <= 1e-17 * spread[j])) return false;
  return true;
}

void run_states(const Recursion& r, bool reversed, In samples, const std::vector<Stretch>& stretches, Out x) {
  assign_product(shifted(x, reversed ? -1 : 1), samples, r.drive);
  propagate_all(r.Ft, r.memory, reversed, stretches, &Stretch::x, x);
}

void run_adjoints(const Recursion& r, bool reversed, In samples, const std::vector<Stretch>& stretches, In x,
                  Out lambda) {
  const Out earlier = shifted(lambda, reversed ? 1 : -1);
  assign_product(earlier, samples, r.evidence);
  add_product(earlier, x, r.J, -1);
  propagate_all(r.F, r.memory, !reversed, stretches, &Stretch::lambda, lambda);
}

}  // namespace psidx
