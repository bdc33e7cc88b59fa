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
      on_sample_(above(p.input_matrix.transpose(), p.information_matrix.transpose())),
      precision_(solve_semidefinite(p.gains.Se, beside(Mat(Mat::Identity(p.ny, p.ny)), Mat(-p.system.Dy)))),
      prior_(prior_precision(p)),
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
  none_present_ = m == p.ny && prior_[0] == 0;
  for (Index i = 0; i < m; ++i) {
    on_missing_.row(i).head(nx) = p.input_matrix.row(missing_[i]);
    on_missing_.row(i).tail(nx) = p.information_matrix.row(missing_[i]);
  }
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
      for (Index j = 0; j < m; ++j) system(i, j) = precision_(missing_[i], missing_[j]);
      system(i, i) += prior_[missing_[i]];
    }
    system.middleCols(m, nx) = information;
    system.middleCols(m + nx, nx) = gains;
    system.rightCols(m).setIdentity();
    eliminate(system.data(), m, system.cols(), nullptr);
    partial_.Ft = p.Ft;
    partial_.J = p.J;
    small_product(partial_.Ft, In(on_state()).t(), gains, 1, true);
    small_product(partial_.J, In(on_state()).t(), information, -1, true);
  }
  small_product(partial_.C, In(with_next_state()).t(), gains);
}

const Element& SampleModel::element(const double* s) {
  const kernels::Table& kernel = kernels::active();
  const Predictor& p = predictor_;
  const Index nx = p.nx;
  missing_.clear();
  for (Index j = 0; j < p.ns; ++j) {
    sample_[j] = s[j];
    if (!std::isnan(s[j])) continue;
    sample_[j] = 0;
    missing_.push_back(j);
  }
  kernel.dots(on_sample_.data(), p.ns, 2 * nx, p.ns, sample_.data(), products_.data());
  if (const Index m = size_of(missing_); m > 0) {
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
  e.b = products_.head(nx);
  e.eta = products_.tail(nx);
  return e;
}

void SampleModel::impute(const Vec& x, const Vec* r, double* s) const {
  const Index nx = x.size();
  const View slopes = solved(0, 2 * nx);
  for (Index i = 0; i < size_of(missing_); ++i) {
    const Eigen::Map<const Vec> row(slopes.data + i * slopes.row_stride, 2 * nx);
    s[missing_[i]] = offset_[i] + row.head(nx).dot(x) + (r ? row.tail(nx).dot(*r) : 0);
  }
}

void SampleModel::add_covariance(Mat& total) const {
  const Index m = size_of(missing_);
  const View V = solved(2 * predictor_.nx, m);
  for (Index i = 0; i < m; ++i)
    for (Index j = 0; j < m; ++j) total(missing_[i], missing_[j]) += V(i, j);
}

}  // namespace psidx
