#include "fit/fit.hpp"
#include "linalg/covariance.hpp"

namespace psidx {
namespace {

/// In standard deviations. Gaussian noise passes the first once in two million values, and the second never.
constexpr double kOutlier = 5;
constexpr double kFarOut = 7;
/// An artefact is this many times the size of its channel's other values. A place cell's bursts reach about
/// half that.
constexpr double kArtefactSize = 30;
/// A nearly dead channel is this many times smaller than the median one, which a unit that merely fires
/// slowly is not. The model explains under kUseless of its variance, and it gives under that share of z's. At
/// the median size it would add an error of over kHarmful.
constexpr double kFaint = 30;
constexpr double kUseless = 0.03;
constexpr double kHarmful = 0.02;
/// A channel drifts if the means of the recording's parts hold this share of its variance. For a random walk
/// that is about 0.85, and for a mode of time constant tau about 10 tau / samples.
constexpr double kDriftShare = 0.3;
/// In fewer samples, an ordinary slow mode cannot be told from drift.
constexpr Index kDriftSamples = 1500;
/// In the next stretch as long as the recording, a random walk strays from the training mean by this many
/// times its variance within it.
constexpr double kLaterDrift = 5;
/// The share of z's variance that such drift may put at risk.
constexpr double kDriftRisk = 0.1;

std::string labels(const Fit& fit, const Hankel& data, const Indices& columns) {
  std::vector<std::string> all;
  for (Index j : columns) all.push_back(channel_at(fit.recording(), data.columns[j]).label());
  return listed(all);
}

/// The filter's read-out for z in units of its standard deviation.
Readout standardised_filter(const Fit& fit) {
  Readout r = as_readout(fit.filter, fit.predictor().system);
  const Vec scales = fit.data().z_deviations().cwiseInverse();
  return {scaled(r.on_samples, {}, scales), scaled(r.on_states, {}, scales), {}};
}

/// By column in use: the share of its variance that the means of the recording's parts hold.
Vec drift_shares(const Hankel& data) {
  const Statistics& s = data.statistics;
  Vec shares = Vec::Zero(size_of(data.columns));
  for (Index k = 0; k < shares.size(); ++k) {
    const Index j = data.columns[k];
    for (Index part = 0; part < s.part_counts.rows(); ++part)
      if (const double n = s.part_counts(part, j); n > 0)
        shares[k] += n * std::pow(s.part_sums(part, j) / n - s.mean[j], 2) / s.squares[j];
  }
  return shares;
}

}  // namespace

void warn_of_artefacts(Warnings& out, const Fit& fit) {
  const Hankel& data = fit.data();
  const Statistics& s = data.statistics;
  StatisticsRequest request(data.reading);
  request.limits = kOutlier * data.deviations;
  request.reading.centre = s.mean(data.columns);
  const Vec reach =
      (s.greatest - s.mean).cwiseMax(s.mean - s.least)(data.columns).cwiseQuotient(data.deviations);
  // An input may well be a few pulses, and the response to those lies about as far out as they do.
  double far_out = kFarOut;
  for (double input : reach.segment(data.shape.ny, data.shape.nu)) far_out = std::max(far_out, 1.5 * input);
  if (reach.maxCoeff() < far_out) return;

  const Statistics bulk = fit.run(std::move(request));
  std::vector<std::string> places;
  for (Index j = 0; j < reach.size(); ++j) {
    const Index column = data.columns[j];
    const double count = s.count[column] - bulk.count[j];
    const double squares =
        s.squares[column] - bulk.squares[j] - bulk.count[j] * std::pow(bulk.mean[j] - s.mean[column], 2);
    // A sparse spike train's far values are no artefact: its other values are all one.
    if (reach[j] < far_out || count == 0 || !(bulk.least[j] < bulk.greatest[j]) ||
        squares <= bulk.squares[j] ||
        squares / count <= kArtefactSize * kArtefactSize * bulk.squares[j] / bulk.count[j])
      continue;
    const Channel channel = channel_at(fit.recording(), data.columns[j]);
    places.push_back(text(channel.name, "'s ", channel.label(), " at row ", bulk.row[j],
                          fit.recording().y.trials.size() > 1 ? text(" of trial ", bulk.trial[j]) : "",
                          count > 1 ? text(" and ", Index(count) - 1, " more") : ""));
  }
  if (places.empty()) return;
  out.add("artefacts", "a few huge values hold most of their channel's variance, and so decide the fit: ",
          listed(places, "; "), ". If they are artefacts, set them to NaN");
}

void warn_of_faint_channels(Warnings& out, const Fit& fit) {
  const Hankel& data = fit.data();
  const Vec deviations = data.y_deviations();
  Vec sorted = deviations;
  std::sort(sorted.begin(), sorted.end());
  const double usual = sorted[sorted.size() / 2];
  if (sorted[0] * kFaint > usual) return;

  // The variance that white noise of unit size on one channel gives the estimates, averaged over z's
  // channels.
  const Predictor& p = fit.predictor();
  const Readout filter = standardised_filter(fit);
  const Mat seen = gram(filter.on_states.transpose());
  const Mat through_states = solve_lyapunov(p.Ft, seen).value_or(seen);
  const Vec gains =
      (filter.on_samples.rowwise().squaredNorm() + sandwich(p.input_matrix, through_states).diagonal()) /
      double(data.shape.nz);
  Indices faint;
  const Features& features = fit.features;
  const Vec unexplained =
      sums_of_squares(features.innovations(p, 0)).cwiseQuotient(sums_of_squares(features.y()));
  for (Index j = 0; j < deviations.size(); ++j) {
    const bool useless = unexplained[j] > 1 - kUseless && gains[j] * p.y_variance[j] < kUseless;
    if (useless && deviations[j] * kFaint < usual && gains[j] * usual * usual > kHarmful) faint.push_back(j);
  }
  if (faint.empty()) return;
  out.add("faint_channels", "nearly dead in y: ", labels(fit, data, faint),
          ". Such a channel adds next to nothing, but has so great a gain that it would spoil the "
          "estimates if it came back to the others' size; set it to NaN throughout, which sets it aside");
}

void warn_of_drift(Warnings& out, const Fit& fit) {
  const Hankel& data = fit.data();
  if (data.reading.layout.samples < kDriftSamples) return;
  const Vec shares = drift_shares(data);
  const Index ny = data.shape.ny;
  // If z or an input wanders too, y may well follow it.
  const double least_share = std::max(kDriftShare, 5 * shares.tail(shares.size() - ny).maxCoeff());
  if (shares.head(ny).maxCoeff() < least_share) return;

  // The filter's gain at zero frequency. The fit has learned to cancel this recording's drift, but later
  // drift is new.
  const Predictor& p = fit.predictor();
  const Readout filter = standardised_filter(fit);
  const Mat gain =
      filter.on_samples + mul(p.input_matrix, solve(Mat(Mat::Identity(p.nx, p.nx) - p.Ft), filter.on_states));
  Indices drifting;
  double risk = 0;
  for (Index j = 0; j < ny; ++j) {
    if (shares[j] < least_share) continue;
    drifting.push_back(j);
    risk += kLaterDrift * shares[j] * std::pow(data.deviations[j], 2) * gain.row(j).squaredNorm() /
            double(data.shape.nz);
  }
  if (risk < kDriftRisk) return;
  out.add("drift", "y drifts while z does not, in ", labels(fit, data, drifting),
          ", and the decoders follow y's level, so they will go astray on later data; subtract a running "
          "mean from y, or high-pass filter it");
}

}  // namespace psidx
