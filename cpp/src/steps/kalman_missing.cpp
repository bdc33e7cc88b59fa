#include "steps/kalman_missing.hpp"

#include <cmath>

#include "base/interrupt.hpp"
#include "kernels/kernels.hpp"
#include "linalg/eliminate.hpp"
#include "linalg/small_product.hpp"

namespace psidx {
namespace {

/// P counts as zero once it adds less than rounding to all later innovations' variance.
constexpr double kNegligible = 1e-16;
/// P has settled once no variance moves by more than this share, some hundreds of roundings.
constexpr double kSettled = 1e-13;
/// Where P J is this large, a product with P+ would cancel three digits.
constexpr double kPreciseElement = 1e3;
/// With fewer rows left, finding a steady state's loop would cost more than it saves.
constexpr Index kShortestLasting = 32;

/// Rounded up to whole vectors of any kernel but the widest.
Index padded(Index columns) { return (columns + 3) / 4 * 4; }

}  // namespace

void poll(Index row) {
  if (row % 64 == 63) checkpoint();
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
  certain = P.diagonal().dot(predictor_.J_total.diagonal()) < kNegligible &&
            P.cwiseProduct(predictor_.J_total).cwiseAbs().sum() < kNegligible;
  settled_ = repeated && !certain && !outweighed_by(e.J) &&
             ((P.diagonal() - last_variances_).array().abs() <=
              kSettled * P.diagonal().array() + kNegligible * predictor_.state_std.array().square())
                 .all();
}

void GapFilter::note_lasting(const Element& e) {
  if (lasting_ && lasting_->missing == sample.missing()) return;
  lasting_ = std::make_shared<LastingPattern>(predictor, sample, e, kalman.P, kalman.updated_P);
}

const LastingPattern* GapFilter::find_lasting(In samples) {
  const Element& e = sample.element(samples.data);
  if (sample.missing().empty()) return nullptr;
  for (Index k = 1; k < samples.rows; ++k)
    for (Index j = 0; j < predictor.ny; ++j)
      if (std::isnan(samples(k, j)) != std::isnan(samples(0, j))) return nullptr;
  kalman.reset({}, {});
  for (Index k = 0; k < samples.rows && !(lasting_ && lasting_->missing == sample.missing()); ++k) {
    poll(k);
    kalman.update(e);
    kalman.predict(e);
    if (kalman.settled(e)) note_lasting(e);
  }
  return lasting_ && lasting_->missing == sample.missing() ? lasting_.get() : nullptr;
}

LastingRows GapFilter::run_lasting(const Element& e, Out samples, Index begin, Out states) {
  if (!kalman.settled(e) || samples.rows - begin < kShortestLasting) return {begin, begin, nullptr};
  note_lasting(e);
  const Index end = begin + lasting_->clear_holes(samples.slice(begin, samples.rows));
  if (end > begin)
    kalman.x = lasting_->predict(samples.slice(begin, end), kalman.x, states.slice(begin, end));
  return {begin, end, lasting_};
}

Element GapFilter::summarise(In samples) {
  if (const LastingPattern* lasting = find_lasting(samples)) return lasting->summarise(to_mat(samples));
  // The filter runs from a known state of zero, which gives b and C. Beside it, whole.Ft follows the slope of
  // its mean on that first state, through which each sample adds to the first state's likelihood.
  const Index nx = predictor.nx;
  Element whole{Mat::Identity(nx, nx), Mat::Zero(nx, nx), Mat(), Vec(), Vec::Zero(nx)};
  kalman.reset({}, {});
  bool remembers = true;
  for (Index k = 0; k < samples.rows; ++k) {
    poll(k);
    const Element& e = sample.element(samples.data + k * samples.row_stride);
    kalman.update(e);
    if (remembers) {
      const Mat observed = mul(whole.Ft, e.J);
      if (!kalman.certain) add_product(whole.Ft, observed, kalman.updated_P, -1);
      whole.eta += apply(whole.Ft, kalman.information);
      add_product(whole.J, observed, whole.Ft.transpose());
      whole.Ft = mul(whole.Ft, e.Ft);
      remembers = !predictor.forgets(whole.Ft);
    }
    kalman.predict(e);
  }
  symmetrize(whole.J);
  whole.b = kalman.x;
  if (!kalman.certain) whole.C = kalman.P;
  return whole;
}

std::vector<LastingRows> GapFilter::run(Out samples, const Boundary& boundary, bool updated, Out states,
                                        Mat* covariance, const unsigned char* counted) {
  std::vector<LastingRows> lasting;
  kalman.reset(boundary.x, boundary.P);
  for (Index k = 0; k < samples.rows;) {
    poll(k);
    const Element& e = sample.element(samples.row(k));
    Index end = k + 1;
    if (LastingRows rows = run_lasting(e, samples, k, states); rows.end > k) {
      end = rows.end;
      lasting.push_back(std::move(rows));
    } else {
      kalman.update(e);
      sample.impute(kalman.updated_x, samples.row(k));
      std::copy_n((updated ? kalman.updated_x : kalman.x).data(), states.cols, states.row(k));
      kalman.predict(e);
    }
    if (covariance) sample.add_covariance(*covariance, double(std::count(counted + k, counted + end, 1)));
    k = end;
  }
  return lasting;
}

}  // namespace psidx
