#include "kalman/deferred.hpp"

#include <algorithm>
#include <cmath>

#include "kalman/likelihood.hpp"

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
  Vec x = filter.x, after(nx), e(ny), change(covariance_.rows());
  Indices order, present;
  Index j = 0, m = 0;
  for (; j < std::min(kDeferredRows, samples.rows) && m + ny < Gt_.rows(); ++j) {
    double* s = samples.row(j);
    order.clear();
    present.clear();
    for (Index c = 0; c < ny; ++c) (std::isnan(s[c]) ? order : present).push_back(c);
    for (Index c : order) s[c] = 0;
    form_innovation(p_.system, s, x, e.data());
    const Index n = nx + m, np = size_of(present), nm = ny - np, all = n + nm;
    order.insert(order.end(), present.begin(), present.end());

    // y joins theta, with its missing channels first.
    for (Index i = 0; i < ny; ++i) {
      std::copy_n(&outputs_[j](order[i], 0), nx, &on_theta_(i, 0));
      kernel.dots(Gt_.data(), nx, m, nx, &p_.system.Cy(order[i], 0), &on_theta_(i, nx));
    }
    small_product(covariance_.block(n, 0, ny, n), on_theta_.leftCols(n), covariance_.topLeftCorner(n, n));
    for (Index i = 0; i < ny; ++i) {
      kernel.dots(on_theta_.data(), on_theta_.cols(), ny, n, &covariance_(n + i, 0), &covariance_(n + i, n));
      for (Index k = 0; k < ny; ++k) covariance_(n + i, n + k) += p_.gains.Se(order[i], order[k]);
    }
    covariance_.block(0, n, n, nm) = covariance_.block(n, 0, nm, n).transpose();

    // The channels that are present leave again, once the rest is conditioned on them.
    change.setZero();
    if (np > 0) {
      const auto cross = covariance_.block(all, 0, np, all);
      Eigen::Map<Mat> system(system_.data(), np, 2 * np);
      system << covariance_.block(all, all, np, np), Mat::Identity(np, np);
      eliminate(system.data(), np, system.cols(), nullptr);
      small_product(gains_.topLeftCorner(np, all), system.rightCols(np), cross);
      small_product(covariance_.topLeftCorner(all, all), cross.transpose(), gains_.topLeftCorner(np, all), -1,
                    true);
      for (Index i = 0; i < np; ++i)
        kernel.combine(&gains_(i, 0), 0, 1, all, 1, &e[present[i]], change.data());
    }

    after = x;
    kernel.combine(powers_[j].data(), nx, nx, nx, 1, change.data(), after.data());
    kernel.combine(Gt_.data(), nx, m, nx, 1, change.data() + nx, after.data());
    std::copy_n((updated ? after : x).data(), nx, states.row(j));
    for (Index k = 0; k < nm; ++k) s[order[k]] = change[n + k] - e[order[k]];
    x.setZero();
    kernel.combine(p_.Ft.data(), nx, nx, nx, 1, after.data(), x.data());
    kernel.combine(p_.input_matrix.data(), nx, p_.ns, nx, 1, s, x.data());
    small_product(scratch_.topRows(m), Gt_.topRows(m), p_.Ft);
    Gt_.swap(scratch_);
    for (Index k = 0; k < nm; ++k) Gt_.row(m++) = p_.input_matrix.row(order[k]);
  }
  if (j > 0)
    filter.move_to(x, sandwich(above(powers_[j], Gt_.topRows(m)).transpose(),
                               covariance_.topLeftCorner(nx + m, nx + m)));
  return j;
}

}  // namespace psidx
