#include "fit/diagnosis.hpp"

#include <algorithm>
#include <cmath>

#include "base/errors.hpp"
#include "linalg/decompose.hpp"
#include "linalg/lyapunov.hpp"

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

std::string labels(const Training& t, const Screened& data, const Indices& columns) {
  std::vector<std::string> all;
  for (Index j : columns) all.push_back(channel_at(t.recording, data.columns[j]).label());
  return listed(all);
}

/// The filter's read-out for z in units of its standard deviation.
Readout standardised_filter(const Fitted& fitted) {
  Readout r = as_readout(fitted.filter->readout, fitted.forward.predictor().system);
  const Vec scales = fitted.forward.data().z_deviations().cwiseInverse();
  return {scaled(r.on_samples, {}, scales), scaled(r.on_states, {}, scales), {}};
}

/// By column in use: the share of its variance that the means of the recording's parts hold.
Vec drift_shares(const Screened& data) {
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

/// Whether the values beyond the limit are an artefact. A sparse spike train's are not: its other values are
/// all one.
bool is_artefact(const Outliers& o, Index j) {
  if (o.count[j] == 0 || !(o.bulk_least[j] < o.bulk_greatest[j])) return false;
  const double bulk = o.bulk_squares[j] - o.bulk_sum[j] * o.bulk_sum[j] / o.bulk_count[j];
  return o.squares[j] > bulk &&
         o.squares[j] / o.count[j] > kArtefactSize * kArtefactSize * bulk / o.bulk_count[j];
}

}  // namespace

std::string find_artefacts(const Training& t, const Screened& data) {
  const Statistics& s = data.statistics;
  OutliersPass pass{data.reading, kOutlier * data.deviations};
  pass.reading.centre = s.mean(data.columns);
  pass.reading.window = 0;
  const Vec reach =
      (s.greatest - s.mean).cwiseMax(s.mean - s.least)(data.columns).cwiseQuotient(data.deviations);
  // An input may well be a few pulses, and the response to those lies about as far out as they do.
  double far_out = kFarOut;
  for (double input : reach.segment(data.shape.ny, data.shape.nu)) far_out = std::max(far_out, 1.5 * input);
  if (reach.maxCoeff() < far_out) return "";

  const Outliers found = t.run(std::move(pass));
  std::vector<std::string> places;
  for (Index j = 0; j < reach.size(); ++j) {
    if (reach[j] < far_out || !is_artefact(found, j)) continue;
    const Channel channel = channel_at(t.recording, data.columns[j]);
    places.push_back(text(channel.name, "'s ", channel.label(), " at row ", found.row[j],
                          t.recording.y.trials.size() > 1 ? text(" of trial ", found.trial[j]) : "",
                          found.count[j] > 1 ? text(" and ", Index(found.count[j]) - 1, " more") : ""));
  }
  if (places.empty()) return "";
  return text("a few huge values hold most of their channel's variance, and so decide the fit: ",
              listed(places, "; "), ". If they are artefacts, set them to NaN");
}

std::string find_faint_channels(const Training& t, const Fitted& fitted) {
  if (!fitted.filter) return "";
  const Screened& data = fitted.forward.data();
  const Vec deviations = data.y_deviations();
  Vec sorted = deviations;
  std::sort(sorted.begin(), sorted.end());
  const double usual = sorted[sorted.size() / 2];
  if (sorted[0] * kFaint > usual) return "";

  // The variance that white noise of unit size on one channel gives the estimates, averaged over z's
  // channels.
  const Predictor& p = fitted.forward.predictor();
  const Readout filter = standardised_filter(fitted);
  const Mat seen = gram(filter.on_states.transpose());
  const Mat through_states = solve_lyapunov(p.Ft, seen).value_or(seen);
  const Vec gains =
      (filter.on_samples.rowwise().squaredNorm() + sandwich(p.input_matrix, through_states).diagonal()) /
      double(data.shape.nz);
  Indices faint;
  const Features& features = fitted.filter->features;
  const Vec unexplained =
      sums_of_squares(features.innovations(p, 0)).cwiseQuotient(sums_of_squares(features.y()));
  for (Index j = 0; j < deviations.size(); ++j) {
    const bool useless = unexplained[j] > 1 - kUseless && gains[j] * p.y_variance[j] < kUseless;
    if (useless && deviations[j] * kFaint < usual && gains[j] * usual * usual > kHarmful) faint.push_back(j);
  }
  if (faint.empty()) return "";
  return text("nearly dead in y: ", labels(t, data, faint),
              ". Such a channel adds next to nothing, but has so great a gain that it would spoil the "
              "estimates if it came back to the others' size; set it to NaN throughout, which sets it aside");
}

std::string find_drift(const Training& t, const Fitted& fitted) {
  const Screened& data = fitted.forward.data();
  if (!fitted.filter || data.reading.layout.samples < kDriftSamples) return "";
  const Vec shares = drift_shares(data);
  const Index ny = data.shape.ny;
  // If z or an input wanders too, y may well follow it.
  const double least_share = std::max(kDriftShare, 5 * shares.tail(shares.size() - ny).maxCoeff());
  if (shares.head(ny).maxCoeff() < least_share) return "";

  // The filter's gain at zero frequency. The fit has learned to cancel this recording's drift, but later
  // drift is new.
  const Predictor& p = fitted.forward.predictor();
  const Readout filter = standardised_filter(fitted);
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
  if (risk < kDriftRisk) return "";
  return text("y drifts while z does not, in ", labels(t, data, drifting),
              ", and the decoders follow y's level, so they will go astray on later data; subtract a running "
              "mean from y, or high-pass filter it");
}

}  // namespace psidx
