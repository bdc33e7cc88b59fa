#include "kalman/filter.hpp"

#include <algorithm>
#include <cmath>

#include "base/interrupt.hpp"
#include "linalg/decompose.hpp"
#include "linalg/triangular.hpp"

namespace psidx {
namespace {

/// P counts as zero once it adds less than rounding to all later innovations' variance.
constexpr double kNegligibleVariance = 1e-16;
/// P has settled once no variance moves by more than this share, some hundreds of roundings.
constexpr double kSettled = 1e-13;
/// Where P J is this large, a product with P+ would cancel three digits.
constexpr double kPreciseElement = 1e3;

/// Rounded up to whole vectors of any kernel but the widest.
Index padded(Index columns) { return (columns + 3) / 4 * 4; }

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

void SampleModel::prepare_for_holes() {
  const Predictor& p = predictor_;
  precision_ = solve_semidefinite(p.gains.Se, beside(identity(p.ny), Mat(-p.system.Dy)));
  prior_ = prior_precision(p);
}

View SampleModel::solved(Index first, Index cols) const {
  const Index m = size_of(missing_);
  return {system_.data() + m + first, m, cols, 2 * (m + predictor_.nx), 1};
}

void SampleModel::solve_for_pattern() {
  const Predictor& p = predictor_;
  const Index m = size_of(missing_);
  const Index nx = p.nx;
  if (prior_.size() == 0) prepare_for_holes();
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

KalmanFilter::KalmanFilter(const Predictor& predictor)
    : x(Vec::Zero(predictor.nx)),
      updated_x(x),
      P(Mat::Zero(predictor.nx, predictor.nx)),
      updated_P(P),
      information(x),
      predictor_(predictor),
      system_(Mat::Zero(predictor.nx, padded(2 * predictor.nx + 1))),
      product_(P),
      last_variances_(x) {}

void KalmanFilter::reset(const Vec& mean, const Mat& covariance) {
  x.setZero();
  if (mean.size()) x = mean;
  certain = covariance.size() == 0;
  if (!certain) P = covariance;
  pattern_ = 0;
  settled_ = false;
}

bool KalmanFilter::outweighed_by(const Mat& J) const {
  return P.diagonal().dot(J.diagonal()) > kPreciseElement;
}

void KalmanFilter::update(const Element& e) {
  const kernels::Table& kernel = kernels::active();
  const Index nx = x.size();
  small_copy(information, e.eta);
  kernel.combine(e.J.data(), nx, nx, nx, -1, x.data(), information.data());
  small_copy(updated_x, x);
  if (certain) return;
  const bool precise = !settled(e) && outweighed_by(e.J);
  if (!settled(e)) solve_update(e, precise);
  if (!precise) kernel.combine(updated_P.data(), nx, nx, nx, 1, information.data(), updated_x.data());
}

/// Solves (I + P J) [P+, x+ - x] = [P, P information], the second only `with_mean`. Taken as P+ times the
/// information instead, the mean's error grows with the square of P J.
void KalmanFilter::solve_update(const Element& e, bool with_mean) {
  const Index nx = x.size();
  Eigen::Map<Mat> system(system_.data(), nx, padded(2 * nx + with_mean));
  small_product(system.leftCols(nx), P, e.J);
  for (Index i = 0; i < nx; ++i) {
    std::memcpy(&system(i, nx), &P(i, 0), sizeof(double) * nx);
    for (Index j = 2 * nx; j < system.cols(); ++j) system(i, j) = 0;
    system(i, i) += 1;
    if (with_mean) system(i, 2 * nx) = P.row(i).dot(information);
  }
  eliminate(system.data(), nx, system.cols(), predictor_.state_std.data());
  for (Index i = 0; i < nx; ++i) {
    if (with_mean) updated_x[i] += system(i, 2 * nx);
    for (Index j = 0; j <= i; ++j)
      updated_P(i, j) = updated_P(j, i) = (system(i, nx + j) + system(j, nx + i)) / 2;
  }
}

void KalmanFilter::predict(const Element& e) {
  const kernels::Table& kernel = kernels::active();
  const Index nx = x.size();
  small_copy(x, e.b);
  kernel.combine(e.Ft.data(), nx, nx, nx, 1, updated_x.data(), x.data());
  if (settled(e)) return;
  const bool repeated = !certain && e.pattern != 0 && e.pattern == pattern_;
  pattern_ = e.pattern;
  settled_ = false;
  if (certain && e.C.size() == 0) return;
  if (repeated) last_variances_ = P.diagonal();
  if (e.C.size()) small_copy(P, e.C);
  if (!certain) {
    small_product(product_, updated_P, e.Ft);
    small_product(P, e.Ft.transpose(), product_, 1, e.C.size() > 0);
  }
  // The sum is at least its diagonal's, which is quick to find.
  certain = P.diagonal().dot(predictor_.J_total.diagonal()) < kNegligibleVariance &&
            P.cwiseProduct(predictor_.J_total).cwiseAbs().sum() < kNegligibleVariance;
  settled_ = repeated && !certain && !outweighed_by(e.J) &&
             ((P.diagonal() - last_variances_).array().abs() <=
              kSettled * P.diagonal().array() + kNegligibleVariance * predictor_.state_std.array().square())
                 .all();
}

void KalmanFilter::run(Index count, const std::function<const Element&(Index)>& element,
                       const FilterStep& step, const FilterLeap& leap) {
  for (Index k = 0; k < count;) {
    poll(k);
    const Element& e = element(k);
    if (const Index taken = leap ? leap(k, e) : 0; taken > 0) {
      k += taken;
      continue;
    }
    update(e);
    step(k++, e);
    predict(e);
  }
}

}  // namespace psidx
