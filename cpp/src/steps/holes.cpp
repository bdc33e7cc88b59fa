#include "steps/holes.hpp"

#include <algorithm>
#include <cmath>

#include "kernels/kernels.hpp"
#include "linalg/decompose.hpp"
#include "linalg/triangular.hpp"

namespace psidx {
namespace {

/// c = alpha a' b + (c if accumulate), straight on the kernel, which never allocates.
void small_product(Out c, View a, View b, double alpha, bool accumulate) {
  kernels::active().gemm({a.cols, b.cols, a.rows, alpha, a.data, a.col_stride, a.row_stride, b.data,
                          b.row_stride, c.data, c.stride, accumulate},
                         nullptr);
}

}  // namespace

SampleModel::SampleModel(const Recursion& r)
    : recursion_(r),
      both_(above(r.drive.transpose(), r.evidence.transpose())),
      precision_(solve_semidefinite(r.Se, r.innovation.transpose())),
      prior_(Vec::Zero(r.ny)),
      system_(r.ny * 2 * (r.ny + r.nx)),
      picked_(r.ny, 2 * r.nx),
      sample_(r.ns),
      products_(2 * r.nx),
      weighted_(r.ny),
      offset_(r.ny),
      complete_{r.Ft, r.J, Mat(), Vec(r.nx), Vec(r.nx)},
      partial_{r.Ft, r.J, r.J, Vec(r.nx), Vec(r.nx)} {
  missing_.reserve(r.ny), pattern_.reserve(r.ny);
  // An unstable model would run away in a long gap, so each missing value counts as a faint reading of the
  // mean. At this precision the unstable mode's uncertainty levels off at a few times y's variance.
  if (const double radius = spectral_radius(r.A); radius > 1)
    prior_ = 0.3 * std::min(radius * radius - 1, 1.0) * inverse_roots(r.y_variance).cwiseAbs2();
}

View SampleModel::part(Index first, Index cols) const {
  const Index m = size_of(missing_);
  return {system_.data() + m + first, m, cols, 2 * (m + recursion_.nx), 1};
}

void SampleModel::prepare_pattern() {
  const Recursion& r = recursion_;
  const Index m = size_of(missing_), nx = r.nx;
  pattern_.assign(missing_.begin(), missing_.end());
  blind_ = m == r.ny && prior_[0] == 0;
  Eigen::Map<Mat> system(system_.data(), m, 2 * (m + nx));
  for (Index i = 0; i < m; ++i) {
    picked_.row(i).head(nx) = r.drive.row(missing_[i]);
    picked_.row(i).tail(nx) = r.evidence.row(missing_[i]);
  }
  const View gains = view(picked_.topLeftCorner(m, nx)), evidence = view(picked_.topRightCorner(m, nx));
  if (blind_) {
    system.middleCols(m, nx) = r.Cy;
    small_product(system.middleCols(m + nx, nx), view(r.Se), gains, 1, false);
    system.rightCols(m) = r.Se;
    partial_.Ft = r.A.transpose();
    partial_.J.setZero();
  } else {
    for (Index i = 0; i < m; ++i) {
      for (Index j = 0; j < m; ++j) system(i, j) = precision_(missing_[i], missing_[j]);
      system(i, i) += prior_[missing_[i]];
    }
    system.middleCols(m, nx) = picked_.topRightCorner(m, nx);
    system.middleCols(m + nx, nx) = picked_.topLeftCorner(m, nx);
    system.rightCols(m).setIdentity();
    eliminate(system.data(), m, system.cols(), nullptr);
    partial_.Ft = r.Ft, partial_.J = r.J;
    small_product(partial_.Ft, part(0, nx), gains, 1, true);
    small_product(partial_.J, part(0, nx), evidence, -1, true);
  }
  small_product(partial_.C, part(nx, nx), gains, 1, false);
}

const Element& SampleModel::element(const double* s) {
  const kernels::Table& k = kernels::active();
  const Recursion& r = recursion_;
  const Index nx = r.nx;
  missing_.clear();
  for (Index j = 0; j < r.ns; ++j) {
    sample_[j] = s[j];
    if (std::isnan(s[j])) sample_[j] = 0, missing_.push_back(j);
  }
  k.dots(both_.data(), r.ns, 2 * nx, r.ns, sample_.data(), products_.data());
  Element& e = missing_.empty() ? complete_ : partial_;
  if (const Index m = size_of(missing_); m > 0) {
    if (missing_ != pattern_) prepare_pattern();
    if (blind_) {
      k.dots(r.Dy.data(), r.Dy.cols(), m, r.Dy.cols(), sample_.data() + m, offset_.data());
    } else {
      for (Index i = 0; i < m; ++i)
        k.dots(&precision_(missing_[i], 0), 0, 1, r.ns, sample_.data(), &weighted_[i]);
      const View covariance = part(2 * nx, m);
      offset_.setZero();
      k.combine(covariance.data, covariance.row_stride, m, m, -1, weighted_.data(), offset_.data());
    }
    k.combine(picked_.data(), 2 * nx, m, 2 * nx, 1, offset_.data(), products_.data());
    if (blind_) products_.tail(nx).setZero();
  }
  e.b = products_.head(nx), e.eta = products_.tail(nx);
  return e;
}

void SampleModel::impute(const Vec& x, const Vec* r, double* s) const {
  const Index nx = x.size();
  const View slopes = part(0, 2 * nx);
  for (Index i = 0; i < size_of(missing_); ++i) {
    const Eigen::Map<const Vec> row(slopes.data + i * slopes.row_stride, 2 * nx);
    s[missing_[i]] = offset_[i] + row.head(nx).dot(x) + (r ? row.tail(nx).dot(*r) : 0);
  }
}

void SampleModel::add_covariance(const Mat* updated_P, const Mat& N, Mat& total) const {
  const Index m = size_of(missing_), nx = recursion_.nx;
  Mat covariance = to_mat(part(2 * nx, m)), with_next = to_mat(part(nx, nx));
  if (updated_P) {
    const Mat with_state = mul(part(0, nx), *updated_P);
    add_product(covariance, with_state, In(part(0, nx)).t());
    add_product(with_next, with_state, partial_.Ft);
  }
  covariance -= sandwich(with_next, N);
  for (Index i = 0; i < m; ++i)
    for (Index j = 0; j < m; ++j) total(missing_[i], missing_[j]) += covariance(i, j);
}

}  // namespace psidx
