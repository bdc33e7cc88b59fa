// The fused smoother's correction to the filter, M lambda + W phi, with phi = [1, y, u, x, lambda, and the
// backward model's x and lambda]. A rare unit's rate may grow manyfold, so the regressions get rows of noise
// on such units.
#include "linalg/random.hpp"
#include "linalg/triangular.hpp"
#include "psid/readouts.hpp"
#include "psid/stages.hpp"

namespace psidx {
namespace {

/// Standard deviations, by channel of y.
struct RareNoise {
  Vec white, offsets;
};

/// A unit is rare if its deviations, when it has any, are far over its spread. It gets white noise of up to
/// half the median channel's variance, and an offset of up to a third of its own spread.
RareNoise noise_of_rare_units(const Fit& fit) {
  const CleaningPtr& gate = fit.repairs.in_decoding;
  if (!gate || gate->size.size() == 0) return {};
  const Eigen::ArrayXd variances = fit.data().y_deviations().cwiseAbs2();
  const Eigen::ArrayXd spikes = gate->size(fit.data().reading.y_channels).cwiseAbs2();
  Vec sorted = variances;
  std::sort(sorted.begin(), sorted.end());
  return {((spikes / 8).min(sorted[sorted.size() / 2] / 2) - 2 * variances).max(0.0).sqrt(),
          (variances * (1 - 16 * variances / spikes)).max(0.0).sqrt() / 3};
}

/// The covariances of [x, lambda, backward x, backward lambda, y] under the white noise, and the offsets.
std::pair<Mat, Mat> response_to(const RareNoise& noise, const Fit& fit) {
  constexpr Index kRows = 1024;
  const Mat y = scaled(Draws(0).normal(kRows, noise.white.size()), {}, noise.white);
  const Mat samples = beside(y, zeros(kRows, fit.data().shape.nu));
  const Mat steady_y = noise.offsets.asDiagonal();
  Mat moving(kRows, 0), steady(steady_y.rows(), 0);
  for (Direction direction : {Direction::forward, Direction::backward}) {
    const Predictor* p = (direction == Direction::forward ? fit.forward : fit.backward).predictor.get();
    if (!p) continue;
    Mat states(kRows + 2, 2 * p->nx);
    const Out x = states.block(1, 0, kRows, p->nx);
    predict_states(*p, direction, samples, {{0, kRows, nullptr}}, x);
    sweep_adjoints(*p, direction, samples, {{0, kRows, nullptr}}, x, states.block(1, p->nx, kRows, p->nx));
    moving = beside(moving, states.middleRows(1, kRows));
    // Under a constant y, (I - F) x = K y and (I - F') lambda = Cy' Se^-1 y - J x.
    const Mat settled = solve(Mat(identity(p->nx) - p->F), identity(p->nx));
    const Mat steady_x = mul(steady_y, p->input_matrix.topRows(p->ny), settled.transpose());
    const Mat information = mul(steady_y, p->information_matrix.topRows(p->ny)) - mul(steady_x, p->J);
    steady = beside(beside(steady, steady_x), mul(information, settled));
  }
  return {gram(beside(moving, y)) / kRows, gram(beside(steady, steady_y))};
}

struct Correction {
  Mat M, W;
  Mat left;  // of the target, in the recording's rows
};

/// The target is zero in the features' further rows.
Correction regress_correction(const Fit& fit, const Features& f, const Mat& target) {
  constexpr double kFusingRidge = 0.01;
  Mat left = above(target, zeros(f.z().rows - target.rows(), target.cols()));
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

/// Takes, for each channel of z, the damped correction unless that costs over half of the gain on the filter
/// and 1% of the error. Then z needs the rare units.
void take_if_cheap(Correction& out, const Correction& damped, const Vec& filter, const Vec& plain) {
  for (Index c = 0; c < filter.size(); ++c) {
    if (damped.left.col(c).squaredNorm() > (filter[c] + plain[c]) / 2 + plain[c] / 100) continue;
    out.M.row(c) = damped.M.row(c);
    out.W.row(c) = damped.W.row(c);
    out.left.col(c) = damped.left.col(c);
  }
}

}  // namespace

Mat regress_fused(Fit& fit, const Mat& residual) {
  Correction found = regress_correction(fit, fit.smoother_features, residual);
  if (const RareNoise noise = noise_of_rare_units(fit); noise.offsets.any()) {
    const auto [white, offsets] = response_to(noise, fit);
    Features f = fit.smoother_features;
    f.add_noise(0, white);
    const Mat with_white = ReadoutProblem{f, fit.predictor(), 0, f.z()}.filter_residual(fit.filter);
    f.add_noise(0, offsets);
    const Vec filter = sums_of_squares(residual), plain = sums_of_squares(found.left);
    // The first ignores the noise. The second also undoes the filter's response to its white part.
    take_if_cheap(found, regress_correction(fit, f, residual), filter, plain);
    take_if_cheap(found, regress_correction(fit, f, with_white), filter, plain);
  }
  fit.M = std::move(found.M);
  fit.W = std::move(found.W);
  return found.left;
}

}  // namespace psidx
