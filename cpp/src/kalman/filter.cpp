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

/// A block's width, in states: with its Hessian, and for complete samples. Setting it up then costs a few
/// steps.
constexpr Index kWidestWithHoles = 8, kWidest = 32;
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
      precision(block.on_samples.transpose()),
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
  levels_[0].precision = solve_semidefinite(p.gains.Se, beside(identity(p.ny), Mat(-p.system.Dy)));
  prior_ = prior_precision(p);
}

bool SampleModel::is_ordinary() {
  if (prior_.size() == 0) prepare_for_holes();
  return levels_[0].complete.root.size() > 0 && prior_[0] == 0;
}

SampleModel::Level& SampleModel::level(std::size_t k) {
  const Predictor& p = predictor_;
  if (k > 0 && levels_.size() == 1) {
    if (prior_.size() == 0) prepare_for_holes();
    // The gradient is Se^-1 e - K' lambda. Zeros for u keep a sample's columns in their places.
    const auto widened = [&](In on) { return beside(on, zeros(on.rows, p.ns - p.ny)); };
    const Mat on_states = -levels_[0].on_sample.topRows(p.ny).transpose();
    levels_[0].block = {p,
                        true,
                        {widened(levels_[0].precision.transpose()),
                         widened(above(on_states.bottomRows(p.nx), on_states.topRows(p.nx))),
                         {}}};
  }
  while (levels_.size() <= k) {
    BlockLoop half = levels_.back().block;
    const Index width = 2 * half.length * p.ns;
    if (width > kWidestWithHoles * p.nx) half.drop_readout();
    levels_.emplace_back(half.doubled(Direction::forward));
    sample_.resize(width);
    found_.resize(width + 1);
  }
  return levels_[k];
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
  // Holes that last are left to the steady state of their pattern.
  bool alone = holes > 0 && rows.rows > 1;
  for (Index j = 0; alone && j < p.ny; ++j) alone = std::isnan(rows(0, j)) == std::isnan(rows(1, j));
  alone = alone || p.J_total.diagonal().dot(p.state_std.cwiseAbs2()) > kMostInformation;
  for (Index length = 2; !alone && length <= rows.rows; length *= 2, ++k) {
    const auto fits = [&] {
      return holes <= p.nx && length * p.ns <= (holes > 0 ? kWidestWithHoles : kWidest) * p.nx;
    };
    if (fits()) holes += holes_in(length / 2, length);
    if (!fits()) break;
  }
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
  if (none_present_) {
    system.middleCols(m, nx) = p.system.Cy;
    small_product(system.middleCols(m + nx, nx), p.gains.Se, gains);
    system.rightCols(m) = p.gains.Se;
    partial_.Ft = p.system.A.transpose();
    partial_.J.setZero();
  } else {
    for (Index i = 0; i < m; ++i) {
      for (Index j = 0; j < m; ++j) {
        system(i, j) = level.precision(missing_[i], missing_[j]);
        system(i, m + 2 * nx + j) = i == j;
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
        kernel.dots(&level.precision(missing_[i], 0), 0, 1, width, sample_.data(), &weighted_[i]);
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
  return -mul(pick_rows(levels_[0].precision, missing_).transpose(), covariance());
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
}

void KalmanFilter::move_to(const Vec& mean, const Mat& covariance) {
  reset(mean, covariance);
  certain = is_negligible();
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
  if (repeated) last_variances_ = P.diagonal();
  if (e.C.size()) small_copy(P, e.C);
  if (!certain) {
    small_product(product_, updated_P, e.Ft);
    small_product(P, e.Ft.transpose(), product_, 1, e.C.size() > 0);
  }
  certain = is_negligible();
  settled_ = repeated && !certain && !outweighed_by(e.J) &&
             ((P.diagonal() - last_variances_).array().abs() <=
              kSettled * P.diagonal().array() + kNegligibleVariance * predictor_.state_std.array().square())
                 .all();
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
