// The fused smoother's correction to the filter, M lambda + W phi, with phi = [1, y, u, x, lambda, and the
// backward model's x and lambda].
//
// A rare unit's few spikes match z by chance, and get weights that do harm once its rate grows. So the
// backward model's gain and these regressions take such units to have more noise.
#include "linalg/random.hpp"
#include "linalg/triangular.hpp"
#include "psid/readouts.hpp"
#include "psid/stages.hpp"

namespace psidx {
namespace {

/// By channel of y, the square of a spike's size: the sum of squares over the sum, both from the least value.
/// It is zero unless most samples are at that value, and with repairs off.
Eigen::ArrayXd squared_spikes(const Fit& fit) {
  const CleaningPtr& gate = fit.repairs.in_decoding;
  const Hankel& data = fit.data();
  if (!gate || gate->size.size() == 0) return Eigen::ArrayXd::Zero(data.shape.ny);
  const Indices& y = data.reading.y_channels;
  const Eigen::ArrayXd least = data.statistics.least(y), mean = data.statistics.mean(y).array() - least;
  return (gate->centre(y).array() == least)
      .select((mean + data.y_deviations().array().square() / mean).square(), 0);
}

/// For the regressions, as standard deviations. A unit is rare if its spikes are far over its spread. It gets
/// white noise of up to half the median channel's variance.
Vec noise_of_rare_units(const Fit& fit) {
  const Eigen::ArrayXd variances = fit.data().y_deviations().cwiseAbs2();
  return ((squared_spikes(fit) / 8).min(median(variances) / 2) - 2 * variances).max(0.0).sqrt();
}

/// The covariance of [x, lambda, backward x, backward lambda, y] where y is that noise.
Mat response_to(const Vec& noise, const Fit& fit) {
  constexpr Index kRows = 1024;
  const Mat y = scaled(Draws(0).normal(kRows, noise.size()), {}, noise);
  const Mat samples = beside(y, zeros(kRows, fit.data().shape.nu));
  Mat all(kRows, 0);
  for (Direction direction : {Direction::forward, Direction::backward}) {
    const Predictor* p = (direction == Direction::forward ? fit.forward : fit.backward).predictor.get();
    if (!p) continue;
    Mat states(kRows + 2, 2 * p->nx);
    const Out x = states.block(1, 0, kRows, p->nx);
    predict_states(*p, direction, samples, {{0, kRows, nullptr}}, x);
    sweep_adjoints(*p, direction, samples, {{0, kRows, nullptr}}, x, states.block(1, p->nx, kRows, p->nx));
    all = beside(all, states.middleRows(1, kRows));
  }
  return gram(beside(all, y)) / kRows;
}

struct Correction {
  Mat M, W;
  Mat left;  // of the target, in the recording's rows
};

Correction regress_correction(const Fit& fit, const Features& f, Mat left) {
  constexpr double kFusingRidge = 0.01;
  const In lambda = f.states(fit.nx, fit.nx);
  const Mat M = least_squares(lambda, left, f.tolerance());
  add_product(left, lambda, M, -1);
  Mat W(0, left.cols());
  if (fit.backward.predictor) {
    const Mat phi = beside(beside(f.ones(), f.samples()), f.states(0, 4 * fit.nx));
    Mat sums = gram(phi);
    sums.diagonal() *= 1 + kFusingRidge;
    W = solve_semidefinite(sums, mul(phi.transpose(), left));
    add_product(left, phi, W, -1);
  }
  return {M.transpose(), W.transpose(), left.topRows(fit.smoother_features.z().rows)};
}

/// `damped` has a run of z's channels for each of its targets. Each channel takes the last one that costs at
/// most half of the gain on the filter and 1% of the error. If none does, z needs the rare units.
void take_if_cheap(Correction& out, const Correction& damped, const Vec& filter) {
  const Vec plain = sums_of_squares(out.left);
  for (Index k = 0; k < damped.left.cols(); ++k) {
    const Index c = k % filter.size();
    if (damped.left.col(k).squaredNorm() > (filter[c] + plain[c]) / 2 + plain[c] / 100) continue;
    out.M.row(c) = damped.M.row(k);
    out.W.row(c) = damped.W.row(k);
    out.left.col(c) = damped.left.col(k);
  }
}

}  // namespace

// A unit's variance is raised to that of spiking in half of the samples, or a few thousand times if that
// is fewer. One whose squared correlations with z sum to s over the lags is raised at most 16 / s times.
Vec backward_damping(const Fit& fit) {
  constexpr double kLeastRate = 0.5, kLeastSpikes = 8192;
  const Hankel& data = fit.data();
  const WindowShape& shape = data.shape;
  const Eigen::ArrayXd variances = data.y_deviations().cwiseAbs2();
  const Eigen::ArrayXd least =
      std::min(kLeastRate, kLeastSpikes / double(data.sums.count)) * squared_spikes(fit);
  if ((least <= variances).all()) return Vec::Zero(shape.ny);
  const Mat with_z =
      scaled(hankel_products(data.sums, shape.z_now_entries(), range(0, shape.length() * shape.channels())),
             data.z_deviations().cwiseInverse(), {});
  const Mat squares =
      with_z.cwiseAbs2().colwise().maxCoeff().reshaped<Eigen::RowMajor>(shape.length(), shape.channels());
  const Eigen::ArrayXd s = squares.leftCols(shape.ny).colwise().sum().transpose().array() / variances;
  return (least.min(16 * variances / s) - variances).max(0.0);
}

Mat regress_fused(Fit& fit, const Mat& residual) {
  Correction found = regress_correction(fit, fit.smoother_features, residual);
  if (const Vec noise = noise_of_rare_units(fit); noise.any()) {
    Features f = fit.smoother_features;
    f.add_noise(0, response_to(noise, fit));
    // The first target ignores the noise. The second also undoes the filter's response to it.
    const Mat ignoring = above(residual, zeros(f.z().rows - residual.rows(), residual.cols()));
    const Mat undoing = ReadoutProblem{f, fit.predictor(), 0, f.z()}.filter_residual(fit.filter);
    take_if_cheap(found, regress_correction(fit, f, beside(ignoring, undoing)), sums_of_squares(residual));
  }
  fit.M = std::move(found.M);
  fit.W = std::move(found.W);
  return found.left;
}

}  // namespace psidx
