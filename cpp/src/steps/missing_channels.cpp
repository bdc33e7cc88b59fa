#include "steps/missing_channels.hpp"

#include <algorithm>
#include <cmath>

#include "kernels/kernels.hpp"
#include "linalg/decompose.hpp"
#include "linalg/eliminate.hpp"
#include "linalg/small_product.hpp"
#include "linalg/triangular.hpp"

namespace psidx {
namespace {

/// An unstable model would run away in a long gap, so each missing value counts as a faint reading of the
/// mean. At this precision the unstable mode's uncertainty levels off at a few times y's variance.
Vec prior_precision(const Predictor& p) {
  constexpr double kFaint = 0.3;
  const double radius = spectral_radius(p.system.A);
  const double growth = std::clamp(radius * radius - 1, 0.0, 1.0);
  return kFaint * growth * inverse_roots(p.y_variance).cwiseAbs2();
}

}  // namespace

SampleModel::SampleModel(const Predictor& p)
    : predictor_(p),
      on_sample_(beside(p.input_matrix, p.information_matrix)),
      precision_(solve_semidefinite(p.gains.Se, beside(Mat(Mat::Identity(p.ny, p.ny)), Mat(-p.system.Dy)))),
      prior_(prior_precision(p)),
      found_(p.ns + 1),
      system_(p.ny * 2 * (p.ny + p.nx)),
      on_missing_(p.ny, 2 * p.nx),
      sample_(p.ns),
      products_(2 * p.nx),
      weighted_(p.ny),
      offset_(p.ny),
      complete_{p.Ft, p.J, Mat(), Vec(p.nx), Vec(p.nx)},
      partial_{p.Ft, p.J, p.J, Vec(p.nx), Vec(p.nx)} {
  missing_.reserve(p.ny);
  pattern_.reserve(p.ny);
}

View SampleModel::solved(Index first, Index cols) const {
  const Index m = size_of(missing_);
  return {system_.data() + m + first, m, cols, 2 * (m + predictor_.nx), 1};
}

void SampleModel::solve_for_pattern() {
  const Predictor& p = predictor_;
  const Index m = size_of(missing_);
  const Index nx = p.nx;
  pattern_.assign(missing_.begin(), missing_.end());
  ++partial_.pattern;
  none_present_ = m == p.ny && prior_[0] == 0;
  for (Index i = 0; i < m; ++i) std::copy_n(&on_sample_(missing_[i], 0), 2 * nx, &on_missing_(i, 0));
  const auto gains = on_missing_.topLeftCorner(m, nx);
  const auto information = on_missing_.topRightCorner(m, nx);
  Eigen::Map<Mat> system(system_.data(), m, 2 * (m + nx));
  if (none_present_) {
    system.middleCols(m, nx) = p.system.Cy;
    small_product(system.middleCols(m + nx, nx), p.gains.Se, gains);
    system.rightCols(m) = p.gains.Se;
    partial_.Ft = p.system.A.transpose();
    partial_.J.setZero();
  } else {
    for (Index i = 0; i < m; ++i) {
      for (Index j = 0; j < m; ++j) {
        system(i, j) = precision_(missing_[i], missing_[j]);
        system(i, m + 2 * nx + j) = i == j;
      }
      system(i, i) += prior_[missing_[i]];
      std::copy_n(&on_missing_(i, nx), nx, &system(i, m));
      std::copy_n(&on_missing_(i, 0), nx, &system(i, m + nx));
    }
    eliminate(system.data(), m, system.cols(), nullptr);
    small_copy(partial_.Ft, p.Ft);
    small_copy(partial_.J, p.J);
    small_product(partial_.Ft, In(on_state()).t(), gains, 1, true);
    small_product(partial_.J, In(on_state()).t(), information, -1, true);
  }
  small_product(partial_.C, In(with_next_state()).t(), gains);
}

const Element& SampleModel::element(const double* s) {
  const kernels::Table& kernel = kernels::active();
  const Predictor& p = predictor_;
  const Index nx = p.nx;
  // Holes come at random, so this loop has no branch.
  Index m = 0;
  for (Index j = 0; j < p.ns; ++j) {
    found_[m] = j;
    m += std::isnan(s[j]);
  }
  missing_.assign(found_.begin(), found_.begin() + m);
  std::copy_n(s, p.ns, sample_.data());
  for (Index j : missing_) sample_[j] = 0;
  std::fill_n(products_.data(), 2 * nx, 0.0);
  kernel.combine(on_sample_.data(), 2 * nx, p.ns, 2 * nx, 1, sample_.data(), products_.data());
  if (m > 0) {
    if (missing_ != pattern_) solve_for_pattern();
    if (none_present_) {
      const Mat& Dy = p.system.Dy;
      kernel.dots(Dy.data(), Dy.cols(), m, Dy.cols(), sample_.data() + m, offset_.data());
    } else {
      // offset = -V (Se^-1 [I, -Dy] s)[m], with s at zero where it is missing.
      for (Index i = 0; i < m; ++i)
        kernel.dots(&precision_(missing_[i], 0), 0, 1, p.ns, sample_.data(), &weighted_[i]);
      const View V = covariance();
      offset_.setZero();
      kernel.combine(V.data, V.row_stride, m, m, -1, weighted_.data(), offset_.data());
    }
    kernel.combine(on_missing_.data(), 2 * nx, m, 2 * nx, 1, offset_.data(), products_.data());
    if (none_present_) products_.tail(nx).setZero();
  }
  Element& e = missing_.empty() ? complete_ : partial_;
  std::copy_n(products_.data(), nx, e.b.data());
  std::copy_n(products_.data() + nx, nx, e.eta.data());
  return e;
}

Mat SampleModel::on_present() const {
  const Predictor& p = predictor_;
  if (none_present_) return above(Mat(Mat::Zero(p.ny, p.ny)), p.system.Dy.transpose());
  return -mul(pick_rows(precision_, missing_).transpose(), covariance());
}

void SampleModel::impute(const Vec& x, double* s) const {
  const Index nx = x.size();
  const View slopes = on_state();
  for (Index i = 0; i < size_of(missing_); ++i)
    s[missing_[i]] = offset_[i] + Eigen::Map<const Vec>(slopes.data + i * slopes.row_stride, nx).dot(x);
}

void SampleModel::add_covariance(Mat& total, double times) const {
  const Index m = size_of(missing_);
  const View V = solved(2 * predictor_.nx, m);
  for (Index i = 0; i < m; ++i)
    for (Index j = 0; j < m; ++j) total(missing_[i], missing_[j]) += times * V(i, j);
}

}  // namespace psidx
