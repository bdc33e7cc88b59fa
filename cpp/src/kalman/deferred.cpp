#include "kalman/deferred.hpp"

#include <algorithm>
#include <cmath>

namespace psidx {
namespace {

/// Moving the covariance on is then a sixth of the work.
constexpr Index kDeferredRows = 32;

/// A row is then an odd number of cache lines, so that a column spreads over the cache.
Index most_unknowns(const Predictor& p) { return (p.nx + p.ny + p.nx / 4) / 16 * 16 + 24; }

}  // namespace

DeferredFilter::DeferredFilter(const Predictor& p)
    : p_(p),
      powers_{identity(p.nx)},
      covariance_(most_unknowns(p), most_unknowns(p)),
      Gt_(covariance_.rows() - p.nx, p.nx),
      on_theta_(p.ny, covariance_.rows()),
      cross_(on_theta_),
      system_(p.ny, 2 * p.ny),
      gains_(on_theta_),
      scratch_(Gt_) {
  for (Index j = 0; j < kDeferredRows; ++j) {
    outputs_.push_back(mul(p.system.Cy, powers_[j].transpose()));
    powers_.push_back(mul(powers_[j], p.Ft));
  }
}

Index DeferredFilter::run(KalmanFilter& filter, Out samples, bool updated, Out states) {
  const kernels::Table& kernel = kernels::active();
  const Index nx = p_.nx, ny = p_.ny;
  covariance_.topLeftCorner(nx, nx) = filter.P;
  Vec x = filter.x, after(nx), expected(ny);
  Mat S(ny, ny), joint(ny, cross_.cols());
  Indices present, missing;
  Index j = 0, m = 0;
  for (; j < std::min(kDeferredRows, samples.rows) && m + ny < Gt_.rows(); ++j) {
    double* s = samples.row(j);
    present.clear();
    missing.clear();
    for (Index c = 0; c < ny; ++c) (std::isnan(s[c]) ? missing : present).push_back(c);

    // y's covariance with theta, and with itself.
    const Index n = nx + m, np = size_of(present), nm = size_of(missing);
    on_theta_.leftCols(nx) = outputs_[j];
    for (Index c = 0; c < ny; ++c) kernel.dots(Gt_.data(), nx, m, nx, &p_.system.Cy(c, 0), &on_theta_(c, nx));
    small_product(cross_.leftCols(n), on_theta_.leftCols(n), covariance_.topLeftCorner(n, n));
    for (Index c = 0; c < ny; ++c)
      kernel.dots(on_theta_.data(), on_theta_.cols(), ny, n, &cross_(c, 0), &S(c, 0));
    S += p_.gains.Se;
    kernel.dots(p_.system.Cy.data(), nx, ny, nx, x.data(), expected.data());
    for (Index k = ny; k < p_.ns; ++k) expected += s[k] * p_.system.Dy.col(k - ny);

    // The missing values join theta, and all of it is conditioned on the others. A last column is for the
    // mean.
    const Index all = n + nm;
    Eigen::Map<Mat> system(system_.data(), np, 2 * np);
    for (Index i = 0; i < ny; ++i) {
      const Index c = i < np ? present[i] : missing[i - np];
      double* row = i < np ? &joint(i, 0) : &covariance_(n + i - np, 0);
      std::copy_n(&cross_(c, 0), n, row);
      for (Index k = 0; k < nm; ++k) row[n + k] = S(c, missing[k]);
      if (i >= np) {
        covariance_.col(n + i - np).head(n) = cross_.row(c).head(n);
        continue;
      }
      row[all] = s[c] - expected[c];
      for (Index k = 0; k < np; ++k) {
        system(i, k) = S(c, present[k]);
        system(i, np + k) = i == k;
      }
    }
    eliminate(system.data(), np, system.cols(), nullptr);
    if (np > 0)
      small_product(gains_.topLeftCorner(np, all + 1), system.rightCols(np),
                    joint.topLeftCorner(np, all + 1));
    double* change = on_theta_.data();
    std::fill_n(change, all, 0.0);
    for (Index i = 0; i < np; ++i) kernel.combine(&joint(i, 0), 0, 1, all, 1, &gains_(i, all), change);
    if (np > 0)
      small_product(covariance_.topLeftCorner(all, all), joint.topLeftCorner(np, all).transpose(),
                    gains_.topLeftCorner(np, all), -1, true);

    after = x;
    kernel.combine(powers_[j].data(), nx, nx, nx, 1, change, after.data());
    kernel.combine(Gt_.data(), nx, m, nx, 1, change + nx, after.data());
    std::copy_n((updated ? after : x).data(), nx, states.row(j));
    for (Index k = 0; k < nm; ++k) s[missing[k]] = expected[missing[k]] + change[n + k];
    x.setZero();
    kernel.combine(p_.Ft.data(), nx, nx, nx, 1, after.data(), x.data());
    kernel.combine(p_.input_matrix.data(), nx, p_.ns, nx, 1, s, x.data());
    small_product(scratch_.topRows(m), Gt_.topRows(m), p_.Ft);
    Gt_.swap(scratch_);
    for (Index c : missing) Gt_.row(m++) = p_.input_matrix.row(c);
  }
  if (j > 0)
    filter.move_to(x, sandwich(above(powers_[j], Gt_.topRows(m)).transpose(),
                               covariance_.topLeftCorner(nx + m, nx + m)));
  return j;
}

}  // namespace psidx
