#include <algorithm>

#include "base/interrupt.hpp"
#include "linalg/decompose.hpp"
#include "linalg/triangular.hpp"
#include "passes/gram.hpp"
#include "passes/statistics.hpp"
#include "uncertainty/uncertainty.hpp"

namespace psidx {
namespace {

/// A channel is faint if its share of its training variance is this far below another channel's. That is a
/// thirtieth in amplitude, which is more than gains drift. It is dead if it also keeps under this share of
/// its correlations with the others.
constexpr double kFaintShare = 1e-3;
constexpr double kKeptCorrelations = 0.2;
/// The share of the mean variance that is added to both covariances, so that faint directions are left alone.
constexpr double kTransportRidge = 0.02;
/// The same, for predicting one channel from the others. It only keeps the matrix regular.
constexpr double kPredictionRidge = 1e-6;

/// A symmetric matrix's power, with its eigenvalues kept at `floor` or above.
Mat symmetric_power(const SymmetricEigen& eigen, double exponent, double floor) {
  const Vec powers = eigen.values.cwiseMax(floor).array().pow(exponent);
  return mul(scaled(eigen.vectors, {}, powers), eigen.vectors.transpose());
}

}  // namespace

Indices live_channels(const Moments& training, const Moments& now) {
  const Vec shares = now.covariance.diagonal().cwiseQuotient(training.covariance.diagonal());
  const auto correlations = [](const Moments& m) -> Mat {
    const Vec scales = inverse_roots(m.covariance.diagonal());
    Mat out = scaled(m.covariance, scales, scales);
    out.diagonal().setZero();
    return out;
  };
  const Mat before = correlations(training);
  const Vec kept =
      before.cwiseProduct(correlations(now)).rowwise().sum().cwiseQuotient(before.rowwise().squaredNorm());
  Indices live;
  for (Index j = 0; j < shares.size(); ++j)
    if (shares[j] > 0 && (shares[j] > kFaintShare * shares.maxCoeff() || kept[j] > kKeptCorrelations))
      live.push_back(j);
  return live;
}

Mat transport(const Moments& training, const Moments& now, double count, bool standardize) {
  const Index n = training.mean.size();
  const Vec variances = training.covariance.diagonal();
  const Vec weights = inverse_roots(standardize ? variances : Vec(Vec::Constant(n, variances.mean())));
  const Vec gains = inverse_roots(now.covariance.diagonal()).cwiseQuotient(inverse_roots(variances));
  const Vec both = gains.cwiseProduct(weights);
  Mat S0 = scaled(training.covariance, weights, weights);
  // Few samples show correlations that are not there, so the training ones count as a sample for each
  // channel.
  Mat S1 = (count * scaled(now.covariance, both, both) + double(n) * S0) / (count + double(n));
  S0.diagonal().array() += kTransportRidge;
  S1.diagonal().array() += kTransportRidge;

  const SymmetricEigen of_S1 = symmetric_eigen(S1);
  const Mat root = symmetric_power(of_S1, 0.5, kTransportRidge);
  const Mat middle =
      symmetric_power(symmetric_eigen(sandwich(root, S0)), 0.5, kTransportRidge * kTransportRidge);
  const Mat T = sandwich(symmetric_power(of_S1, -0.5, kTransportRidge), middle);
  return scaled(T, weights.cwiseInverse(), both);
}

Indices strayed_channels(const Moments& training, const Moments& now, double least_ratio) {
  // With the training precision L, channel j's residual on the rest is (L y)[j] / L[j, j], and had the
  // variance 1 / L[j, j]. `weighted` is L M, for the new second moment M about the training mean.
  const Index n = training.mean.size();
  const Vec scales = inverse_roots(training.covariance.diagonal());
  const Vec shift = now.mean - training.mean;
  const Mat ridge = kPredictionRidge * Mat::Identity(n, n);
  const Mat M = scaled(Mat(now.covariance + mul(shift, shift.transpose())), scales, scales) + ridge;
  Mat L = solve_semidefinite(Mat(scaled(training.covariance, scales, scales) + ridge), identity(n));
  Mat weighted = mul(L, M);

  Indices strayed;
  for (Indices rest = range(0, n); !rest.empty();) {
    checkpoint();
    Vec ratios(size_of(rest));
    for (Index k = 0; k < ratios.size(); ++k)
      ratios[k] = weighted.row(rest[k]).dot(L.row(rest[k])) / L(rest[k], rest[k]);
    Index worst = 0;
    if (!(ratios.maxCoeff(&worst) >= least_ratio)) break;
    const Index j = rest[worst];
    strayed.push_back(j);
    rest.erase(rest.begin() + worst);
    const Vec multipliers = L.col(j) / L(j, j);
    weighted -= mul(multipliers, weighted.row(j));
    L -= mul(multipliers, L.row(j));
  }
  std::sort(strayed.begin(), strayed.end());
  return strayed;
}

MeasuredY measure_y(const Model& model, const Runner& run, const CleaningPtr& cleaning) {
  Reading reading;
  reading.y_cleaning = cleaning;
  reading.y_channels = model.data().channels;
  reading.centre = Vec::Zero(reading.ny());
  reading.lay_out(slices_of(run.recording().y), run.execution(), 0, 0);
  const Statistics found = run(StatisticsRequest(reading));
  const Vec y_mean = pick_cols(model.y_mean(), reading.y_channels).transpose();
  reading.centre = (found.count.array() > 0).select(found.mean, y_mean);

  // The mean of a flat channel can be off by rounding, which would pass for a variance.
  const Vec varies = (found.count.array() > 0 && found.greatest.array() > found.least.array()).cast<double>();
  // Each pair's products are over the samples that have both.
  GramRequest request(reading);
  request.reading.window = 1;
  request.reading.use_holes = request.with_pairs = true;
  const GramSums sums = run(std::move(request));
  Mat covariance =
      scaled(Mat(sums.gram.topLeftCorner(reading.ny(), reading.ny()).cwiseQuotient(sums.pairs.cwiseMax(1))),
             varies, varies);
  mirror_upper(covariance);
  if (!covariance.allFinite()) fail_numerically("y is so large that its squares overflow; rescale it");
  return {{reading.centre - y_mean, covariance}, found.count};
}

}  // namespace psidx
