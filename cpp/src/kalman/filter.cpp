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
/// The same for a step over many rows, which rounds more.
constexpr double kAtRest = 1e-11;
/// Where P J is this large, a product with P+ would cancel three digits.
constexpr double kPreciseElement = 1e3;

/// A block's width, in states. Setting it up then costs some tens of steps.
constexpr Index kWidest = 48;
/// A block's Hessian cancels as many digits as y tells of the state, so blocks are for less than this.
constexpr double kMostInformation = 1e5;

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

SampleModel::Level::Level(BlockLoop of)
    : block(std::move(of)),
      on_sample(beside(block.input_matrix, block.information_matrix)),
      complete{block.Ft, block.J, Mat(), Vec(block.F.rows()), Vec(block.F.rows()), 0, block.length} {}

SampleModel::SampleModel(const Predictor& p)
    : predictor_(p),
      levels_{Level({p, true, {}})},
      level_(&levels_[0]),
      found_(p.ns + 1),
      system_(std::max(p.ny, p.nx) * 2 * (std::max(p.ny, p.nx) + p.nx)),
      on_missing_(std::max(p.ny, p.nx), 2 * p.nx),
      sample_(p.ns),
      products_(2 * p.nx),
      weighted_(on_missing_.rows()),
      offset_(on_missing_.rows()),
      partial_{p.Ft, p.J, p.J, Vec(p.nx), Vec(p.nx)} {
  missing_.reserve(p.ny);
  pattern_.reserve(p.ny);
  if (Mat factor = beside(p.gains.Se, p.system.Cy);
      p.ny > 0 && 2 * p.ny < p.nx && cholesky(factor, kSafePivot))
    levels_[0].complete.root = factor.rightCols(p.nx);
}

void SampleModel::prepare_for_holes() {
  const Predictor& p = predictor_;
  precision_ = solve_semidefinite(p.gains.Se, beside(identity(p.ny), Mat(-p.system.Dy)));
  prior_ = prior_precision(p);
}

bool SampleModel::is_ordinary() {
  if (prior_.size() == 0) prepare_for_holes();
  return levels_[0].complete.root.size() > 0 && prior_[0] == 0;
}

SampleModel::Level& SampleModel::level(std::size_t k) {
  while (levels_.size() <= k) {
    const Index width =
        levels_.emplace_back(levels_.back().block.doubled(Direction::forward)).on_sample.rows();
    sample_.resize(width);
    found_.resize(width + 1);
  }
  return levels_[k];
}

// With the input matrix B and the information matrix G, a sample and the one l later have the block
// B F'^(l-1) (F' W B' - G'), and a sample with itself has Se^-1 + B W B'.
void SampleModel::extend_lags(Index length) {
  const Predictor& p = predictor_;
  const Mat WBt = mul(p.J_total, p.input_matrix.transpose());
  const auto at = [&](Index lag) { return lags_.middleCols((length - 1 + lag) * p.ns, p.ns); };
  lags_.resize(p.ny, (2 * length - 1) * p.ns);
  at(0) = precision_ + mul(p.input_matrix.topRows(p.ny), WBt);
  Mat later = mul(p.Ft, WBt) - p.information_matrix.transpose();
  for (Index lag = 1; lag < length; ++lag, later = mul(p.Ft, later)) {
    const Mat products = mul(p.input_matrix, later);
    at(lag) = products.topRows(p.ny);
    at(-lag) = products.leftCols(p.ny).transpose();
  }
}

const double* SampleModel::precision_of(Index value) const {
  const Index ns = predictor_.ns;
  if (loop().length == 1) return &precision_(value, 0);
  return &lags_(value % ns, (lags_.cols() - ns) / 2 - value / ns * ns);
}

const Element& SampleModel::block(In rows) {
  const Predictor& p = predictor_;
  const auto holes_in = [&](Index begin, Index end) {
    Index count = 0;
    for (Index k = begin; k < end; ++k)
      for (Index j = 0; j < p.ny; ++j) count += std::isnan(rows.data[k * rows.row_stride + j]);
    return count;
  };
  std::size_t k = 0;
  Index holes = holes_in(0, 1);
  const bool alone = p.J_total.diagonal().dot(p.state_std.cwiseAbs2()) > kMostInformation;
  for (Index length = 2; !alone && length <= std::min(rows.rows, kWidest * p.nx / p.ns); length *= 2, ++k)
    if ((holes += holes_in(length / 2, length)) > p.nx) break;
  return element(level(k), rows.data, rows.row_stride);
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
  const Level& level = *level_;
  partial_.length = level.block.length;
  none_present_ = m == p.ny && prior_[0] == 0 && partial_.length == 1;
  for (Index i = 0; i < m; ++i) std::copy_n(&level.on_sample(missing_[i], 0), 2 * nx, &on_missing_(i, 0));
  const auto gains = on_missing_.topLeftCorner(m, nx);
  const auto information = on_missing_.topRightCorner(m, nx);
  Eigen::Map<Mat> system(system_.data(), m, 2 * (m + nx));
  if (partial_.length > 1) {
    if (lags_.cols() < (2 * partial_.length - 1) * p.ns) extend_lags(partial_.length);
    after_block_.resize(nx, nx);
    small_product(after_block_.topRows(m), gains, p.J_total);
  }
  if (none_present_) {
    system.middleCols(m, nx) = p.system.Cy;
    small_product(system.middleCols(m + nx, nx), p.gains.Se, gains);
    system.rightCols(m) = p.gains.Se;
    partial_.Ft = p.system.A.transpose();
    partial_.J.setZero();
  } else {
    for (Index i = 0; i < m; ++i) {
      double* row = &system(i, 0);
      std::fill_n(row, m, 0.0);
      if (partial_.length > 1) kernels::active().dots(gains.data(), 2 * nx, m, nx, &after_block_(i, 0), row);
      const double* precision = precision_of(missing_[i]);
      for (Index j = 0; j < m; ++j) {
        row[j] = precision[missing_[j]] - row[j];
        row[m + 2 * nx + j] = i == j;
      }
      system(i, i) += prior_[missing_[i] % p.ns];
      std::copy_n(&on_missing_(i, nx), nx, &system(i, m));
      std::copy_n(&on_missing_(i, 0), nx, &system(i, m + nx));
    }
    eliminate(system.data(), m, system.cols(), nullptr);
    small_copy(partial_.Ft, level.block.Ft);
    small_copy(partial_.J, level.block.J);
    small_product(partial_.Ft, In(on_state()).t(), gains, 1, true);
    small_product(partial_.J, In(on_state()).t(), information, -1, true);
  }
  small_product(partial_.C, In(with_next_state()).t(), gains);
}

const Element& SampleModel::element(Level& level, const double* s, Index stride) {
  const kernels::Table& kernel = kernels::active();
  const Predictor& p = predictor_;
  const Index nx = p.nx;
  const Index width = level.on_sample.rows();
  if (std::exchange(level_, &level) != &level) pattern_.clear();
  for (Index k = 0; k < level.block.length; ++k) std::copy_n(s + k * stride, p.ns, sample_.data() + k * p.ns);
  // Holes come at random, so this loop has no branch.
  Index m = 0;
  for (Index j = 0; j < width; ++j) {
    found_[m] = j;
    m += std::isnan(sample_[j]);
  }
  missing_.assign(found_.begin(), found_.begin() + m);
  for (Index j : missing_) sample_[j] = 0;
  std::fill_n(products_.data(), 2 * nx, 0.0);
  kernel.combine(level.on_sample.data(), 2 * nx, width, 2 * nx, 1, sample_.data(), products_.data());
  if (m > 0) {
    if (missing_ != pattern_) solve_for_pattern();
    if (none_present_) {
      const Mat& Dy = p.system.Dy;
      kernel.dots(Dy.data(), Dy.cols(), m, Dy.cols(), sample_.data() + m, offset_.data());
    } else {
      // offset = -V (Se^-1 [I, -Dy] s)[m], with s at zero where it is missing.
      for (Index i = 0; i < m; ++i)
        kernel.dots(precision_of(missing_[i]), 0, 1, width, sample_.data(), &weighted_[i]);
      for (Index i = 0; i < m && level.block.length > 1; ++i)
        weighted_[i] -= after_block_.row(i).dot(products_.head(nx));
      const View V = covariance();
      offset_.setZero();
      kernel.combine(V.data, V.row_stride, m, m, -1, weighted_.data(), offset_.data());
    }
    kernel.combine(on_missing_.data(), 2 * nx, m, 2 * nx, 1, offset_.data(), products_.data());
    if (none_present_) products_.tail(nx).setZero();
  }
  Element& e = missing_.empty() ? level.complete : partial_;
  std::copy_n(products_.data(), nx, e.b.data());
  std::copy_n(products_.data() + nx, nx, e.eta.data());
  return e;
}

Mat SampleModel::on_present() const {
  const Predictor& p = predictor_;
  if (none_present_) return above(Mat(Mat::Zero(p.ny, p.ny)), p.system.Dy.transpose());
  return -mul(pick_rows(precision_, missing_).transpose(), covariance());
}

void SampleModel::impute(const Vec& x, double* s, Index stride) const {
  const Index nx = x.size();
  const View slopes = on_state();
  for (Index i = 0; i < size_of(missing_); ++i)
    s[loop().place(missing_[i], stride)] =
        offset_[i] + Eigen::Map<const Vec>(slopes.data + i * slopes.row_stride, nx).dot(x);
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
  at_rest_ = true;
}

void KalmanFilter::move_to(const Vec& mean, const Mat& covariance) {
  last_variances_ = P.diagonal();
  reset(mean, covariance);
  certain = is_negligible();
  at_rest_ = !has_moved(kAtRest);
}

bool KalmanFilter::has_moved(double share) const {
  return !((P.diagonal() - last_variances_).array().abs() <=
           share * P.diagonal().array() + kNegligibleVariance * predictor_.state_std.array().square())
              .all();
}

// The sum is at least its diagonal's, which is quick to find.
bool KalmanFilter::is_negligible() const {
  return P.diagonal().dot(predictor_.J_total.diagonal()) < kNegligibleVariance &&
         P.cwiseProduct(predictor_.J_total).cwiseAbs().sum() < kNegligibleVariance;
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
  if (e.J.isZero(0)) return small_copy(updated_P, P);  // nothing was measured
  if (const Index r = e.root.rows(); r > 0 && !with_mean) {
    // With H = root:  P+ = P - (H P)' (I + H P H')^-1 (H P)
    Eigen::Map<Mat> system(system_.data(), r, r + nx);
    const auto HP = product_.topRows(r);
    small_product(product_.topRows(r), e.root, P);
    for (Index i = 0; i < r; ++i) {
      kernels::active().dots(e.root.data(), nx, r, nx, &product_(i, 0), &system(i, 0));
      system(i, i) += 1;
      std::copy_n(&product_(i, 0), nx, &system(i, r));
    }
    eliminate(system.data(), r, system.cols(), nullptr);
    small_copy(updated_P, P);
    small_product(updated_P, HP.transpose(), system.rightCols(nx), -1, true);
    return;
  }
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
  last_variances_ = double(!certain) * P.diagonal();
  if (e.C.size()) small_copy(P, e.C);
  if (!certain) {
    small_product(product_, updated_P, e.Ft);
    small_product(P, e.Ft.transpose(), product_, 1, e.C.size() > 0);
  }
  certain = is_negligible();
  at_rest_ = !has_moved(kAtRest);
  settled_ = repeated && at_rest_ && !certain && !outweighed_by(e.J) && !has_moved(kSettled);
}

void KalmanFilter::run(Index count, const std::function<const Element&(Index)>& element,
                       const FilterStep& step, const FilterLeap& leap) {
  for (Index k = 0, steps = 0; k < count;) {
    poll(steps++);
    const Element& e = element(k);
    if (const Index taken = leap ? leap(k, e) : 0; taken > 0) {
      k += taken;
      continue;
    }
    update(e);
    step(k, e);
    predict(e);
    k += e.length;
  }
}

}  // namespace psidx
