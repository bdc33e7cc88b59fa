#include "steps/kalman_missing.hpp"

#include "base/interrupt.hpp"
#include "kernels/kernels.hpp"
#include "linalg/eliminate.hpp"

namespace psidx {
namespace {

/// P counts as zero once it adds less than rounding to all later innovations' variance.
constexpr double kNegligible = 1e-16;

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
      system_(predictor.nx, 2 * predictor.nx + 1),
      product_(P),
      right_side_(x) {}

void KalmanFilter::reset(const Vec& mean, const Mat& covariance) {
  x.setZero();
  if (mean.size()) x = mean;
  certain = covariance.size() == 0;
  if (!certain) P = covariance;
}

void KalmanFilter::update(const Element& e) {
  const kernels::Table& kernel = kernels::active();
  const Index nx = x.size();
  information = e.eta;
  kernel.combine(e.J.data(), nx, nx, nx, -1, x.data(), information.data());
  updated_x = x;
  if (certain) return;
  // Solve (I + P J) [P+, x+ - x] = [P, P information]. Taken as P+ times the information instead, the mean's
  // error would grow with the square of P J.
  assign_product(system_.leftCols(nx), P, e.J);
  for (Index i = 0; i < nx; ++i) system_(i, i) += 1;
  kernel.dots(P.data(), nx, nx, nx, information.data(), right_side_.data());
  system_.middleCols(nx, nx) = P;
  system_.col(2 * nx) = right_side_;
  eliminate(system_.data(), nx, 2 * nx + 1, predictor_.state_std.data());
  updated_P = system_.middleCols(nx, nx);
  updated_x += system_.col(2 * nx);
  symmetrize(updated_P);
}

void KalmanFilter::predict(const Element& e) {
  const kernels::Table& kernel = kernels::active();
  const Index nx = x.size();
  x = e.b;
  kernel.combine(e.Ft.data(), nx, nx, nx, 1, updated_x.data(), x.data());
  if (certain && e.C.size() == 0) return;
  if (e.C.size())
    P = e.C;
  else
    P.setZero();
  if (!certain) {
    assign_product(product_, updated_P, e.Ft);
    kernel.gemm({nx, nx, nx, 1, e.Ft.data(), 1, nx, product_.data(), nx, P.data(), nx, true}, nullptr);
  }
  certain = P.cwiseProduct(predictor_.J_total).cwiseAbs().sum() < kNegligible;
}

Element GapFilter::summarise(In samples) {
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

void GapFilter::run(Out samples, const Boundary& boundary, bool updated, Out states, Mat* covariance,
                    const unsigned char* counted) {
  kalman.reset(boundary.x, boundary.P);
  for (Index k = 0; k < samples.rows; ++k) {
    poll(k);
    double* s = samples.data + k * samples.stride;
    const Element& e = sample.element(s);
    kalman.update(e);
    sample.impute(kalman.updated_x, nullptr, s);
    if (covariance && counted[k]) sample.add_covariance(*covariance);
    std::copy_n((updated ? kalman.updated_x : kalman.x).data(), states.cols, states.data + k * states.stride);
    kalman.predict(e);
  }
}

}  // namespace psidx
