#include "fit/sums.hpp"

#include "linalg/decompose.hpp"

namespace psidx {
namespace {

/// The innovations' whiteness is measured on a few stretches, which are a small share of a long recording.
/// All of it would add a fifth to the fit's time.
constexpr Index kStretches = 4;
constexpr Index kShortestStretch = 250;
constexpr Index kSamplesPerStretchRow = 256;

/// Evenly spaced stretches of the trials laid end to end.
Slices excerpt(const Slices& trials) {
  const Index samples = total(lengths_of(trials));
  const Index length = std::max(kShortestStretch, samples / kSamplesPerStretchRow);
  if (samples <= kStretches * length) return trials;
  Slices parts;
  Index offset = 0;
  for (const Slice& trial : trials) {
    for (Index k = 0; k < kStretches; ++k) {
      const Index first = (2 * k + 1) * samples / (2 * kStretches) - length / 2 - offset;
      const Index begin = std::max<Index>(first, 0);
      const Index end = std::min(first + length, trial.length());
      if (begin < end) parts.push_back({trial.trial, trial.begin + begin, trial.begin + end});
    }
    offset += trial.length();
  }
  return parts;
}

InnovationSums some_innovations(const Training& t, const Screened& data, const Shared<Predictor>& predictor) {
  Reading reading;
  reading.y_channels = data.reading.y_channels;
  reading.u_channels = data.reading.u_channels;
  reading.centre = data.reading.centre.head(data.reading.ns());
  reading.layout = Layout(excerpt(t.trials), data.reading.layout.rows, InnovationSums::kLags);
  // After a quarter of the predictor's memory, a ten-thousandth of a wrong start is left.
  InnovationsPass pass{reading, Recursions::causal(Track(predictor), Given::past), false,
                       predictor->memory / 4};
  return scan_and_run(t.run.quiet(), std::move(pass));
}

/// The rows behind the features may be only some of the recording, so they give just the correlations.
Moments moments_of_y(const Features& f, const Forward& forward) {
  const Screened& data = forward.data();
  const Index ny = data.shape.ny;
  const Mat mean = mul(f.ones().t(), f.y()) / f.count();
  Mat covariance = f.covariance(Mat(to_mat(f.y()) - mul(f.ones(), mean)));
  if (forward.hankel().fill_covariance.size()) covariance += forward.hankel().fill_covariance;
  const Vec scales = inverse_roots(covariance.diagonal());
  const Indices columns(data.columns.begin(), data.columns.begin() + ny);
  const Vec deviations = data.y_deviations();
  covariance = scaled(covariance, scales.cwiseProduct(deviations), scales.cwiseProduct(deviations));
  covariance.diagonal() = deviations.cwiseAbs2();
  return {data.statistics.mean(columns) - data.reading.centre.head(ny), covariance};
}

/// The features begin with the predictor's x and, with z, its lambda.
TrainingSums from_features(const Training& t, const Forward& forward, const Features& f,
                           const Shared<Predictor>& predictor, const FilterReadout& readout) {
  const Screened& data = forward.data();
  const Predictor& p = *predictor;
  const Index nz = channels_of(t.recording.z);
  const Mat e = f.innovations(p, 0);
  TrainingSums sums;
  sums.Se = f.covariance(e);
  if (forward.hankel().fill_covariance.size()) sums.Se += forward.hankel().fill_covariance;
  // The model's own Se counts as one more sample, which keeps this regular.
  sums.Se = (f.count() * sums.Se + p.gains.Se) / (f.count() + 1);
  sums.y = moments_of_y(f, forward);
  sums.standardized = t.options.standardize;
  const InnovationSums innovations = some_innovations(t, data, predictor);
  sums.whiteness = innovations.whiteness();
  sums.squared_correlation = innovations.squared_correlation();

  sums.noise = {f.count(), Mat(0, 0), Mat(0, p.nx), p.J_total, f.covariance(f.states(0, p.nx))};
  sums.M.resize(0, p.nx);
  if (nz == 0) return sums;

  const Indices& z = data.reading.z_channels;
  const Indices states = range(0, p.nx);
  const ReadoutProblem problem{f, p, 0, f.z()};
  const In lambda = f.states(p.nx, p.nx);
  const Mat r = problem.predictor_residual(readout);
  const Mat mu = mul(e, p.information_matrix.topRows(p.ny)) + mul(lambda, p.F);
  const Vec variances = data.z_deviations().cwiseAbs2();
  Mat rr = f.covariance(r);
  // Weighting for z's holes adds to the squares, which R2 allows for.
  if (!data.gaps.whole_z) rr.diagonal() = (1 - f.r2(r).array()) * variances.array();
  sums.noise.rr = scatter(rr, z, nz, z, nz);
  sums.noise.r_mu = scatter(Mat(mul(r.transpose(), mu) / f.count()), z, nz, states, p.nx);
  sums.noise.mu_mu = f.covariance(mu);
  sums.z_variance = scatter(variances, z, nz, {0}, 1);
  const Mat M = least_squares(lambda, problem.filter_residual(readout), f.tolerance()).transpose();
  sums.M = scatter(M, z, nz, states, p.nx);
  return sums;
}

}  // namespace

TrainingSums training_sums(const Training& t, const Fitted& fitted) {
  const Forward& forward = fitted.forward;
  if (!fitted.smoothers) return training_sums(t, forward, forward.dynamics.predictor, {});
  return from_features(t, forward, *fitted.smoothers->features, forward.dynamics.predictor,
                       fitted.filter->readout);
}

TrainingSums training_sums(const Training& t, const Forward& forward, const Shared<Predictor>& predictor,
                           const FilterReadout& readout) {
  Recursions recursions = forward_recursions(t, forward);
  if (predictor != forward.dynamics.predictor) recursions.forward = Track(predictor);
  recursions.adjoints = t.has_z();
  return from_features(t, forward, sum_features(t, forward, std::move(recursions)), predictor, readout);
}

}  // namespace psidx
