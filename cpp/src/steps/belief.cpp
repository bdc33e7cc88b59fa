#include "steps/belief.hpp"

#include <cmath>

#include "kernels/kernels.hpp"
#include "linalg/decompose.hpp"

namespace psidx {

void eliminate(double* a, Index n, Index cols, const double* scales) {
  const kernels::Table& k = kernels::active();
  for (Index j = 0; j < n; ++j) {
    double* row = a + j * cols;
    if (scales) {
      // The matrix is a similarity scaling of a tame one, and rows are swapped rarely: their scale by
      // position is near enough.
      Index best = j;
      for (Index i = j + 1; i < n; ++i)
        if (std::abs(a[i * cols + j]) * scales[best] > 10 * std::abs(a[best * cols + j]) * scales[i])
          best = i;
      if (best != j) std::swap_ranges(row + j, row + cols, a + best * cols + j);
    }
    const double inverse = row[j] != 0 ? 1 / row[j] : 0;
    for (Index c = j + 1; c < cols; ++c) row[c] *= inverse;
    double weights[64];
    for (Index top = 0; top < n;) {
      const Index end = std::min(top + 64, top < j ? j : n);
      if (top == j) {
        ++top;
        continue;
      }
      for (Index i = top; i < end; ++i) weights[i - top] = a[i * cols + j];
      k.deflate(a + top * cols + j + 1, cols, end - top, cols - j - 1, weights, row + j + 1);
      top = end;
    }
  }
}

Belief::Belief(const Recursion& recursion)
    : x(Vec::Zero(recursion.nx)),
      P(Mat::Zero(recursion.nx, recursion.nx)),
      updated(x),
      updated_P(P),
      surprise(x),
      recursion_(recursion),
      system_(recursion.nx, 2 * recursion.nx + 1),
      product_(P),
      pull_(x) {}

void Belief::reset(const Vec& mean, const Mat& covariance) {
  x.setZero();
  if (mean.size()) x = mean;
  certain = covariance.size() == 0;
  if (!certain) P = covariance;
}

void Belief::observe(const Element& e) {
  const kernels::Table& k = kernels::active();
  const Index nx = x.size();
  surprise = e.eta;
  k.combine(e.J.data(), nx, nx, nx, -1, x.data(), surprise.data());
  updated = x;
  if (certain) return;
  // (I + P J)^-1 P, which needs the inverse of neither P nor J. The mean's shift is solved for beside it: as
  // a product with the result, its error would grow with the square of P J.
  assign_product(system_.leftCols(nx), P, e.J);
  for (Index i = 0; i < nx; ++i) system_(i, i) += 1;
  k.dots(P.data(), nx, nx, nx, surprise.data(), pull_.data());
  system_.middleCols(nx, nx) = P, system_.col(2 * nx) = pull_;
  eliminate(system_.data(), nx, 2 * nx + 1, recursion_.spread.data());
  updated_P = system_.middleCols(nx, nx), updated += system_.col(2 * nx);
  symmetrize(updated_P);
}

void Belief::keep(const Element& e, Uncertainty& kept) const {
  kept.updated_P = updated_P;
  if (P.diagonal().dot(e.J.diagonal()) > 1e3)
    kept.P = P;
  else
    kept.P.resize(0, 0);
}

void Belief::advance(const Element& e) {
  const Index nx = x.size();
  x = e.b;
  kernels::active().combine(e.Ft.data(), nx, nx, nx, 1, updated.data(), x.data());
  if (certain && e.C.size() == 0) return;
  if (e.C.size())
    P = e.C;
  else
    P.setZero();
  if (!certain) {
    assign_product(product_, updated_P, e.Ft);
    kernels::active().gemm({nx, nx, nx, 1, e.Ft.data(), 1, nx, product_.data(), nx, P.data(), nx, true},
                           nullptr);
  }
  // All that later samples could still correct, relative to the innovations.
  certain = P.cwiseProduct(recursion_.J_total).cwiseAbs().sum() < 1e-16;
}

Vec Hindsight::retreat(const Element& e, const Vec& x, const Uncertainty* uncertainty) {
  r = e.eta - apply(e.J, x) + apply(e.Ft, r);
  if (N.size()) {
    Mat through = e.Ft, own = e.J;
    if (uncertainty) {
      const Mat gain = mul(e.J, uncertainty->updated_P);
      add_product(through, gain, e.Ft, -1);
      add_product(own, gain, e.J, -1);
    }
    N = own + sandwich(through, N);
  }
  if (!uncertainty) return x;
  if (const Mat& P = uncertainty->P; P.size()) {
    // The subtraction below would cancel most of r's digits.
    const Vec unit = inverse_roots(P.diagonal()), size = unit.cwiseInverse();
    Mat system = scaled(mul(e.J, P), size, unit);
    system.diagonal().array() += 1;
    r = scaled(solve(system, scaled(r, size, {})), unit, {});
    return x + apply(P, r);
  }
  const Vec shift = apply(uncertainty->updated_P, r);
  r -= apply(e.J, shift);
  return x + shift;
}

}  // namespace psidx
