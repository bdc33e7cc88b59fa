// A recording's innovations against those of training.
//
// No real recording is white, even in training, so a test of significance would always reject. The verdict
// asks instead for a change of some size, and for that to stand clear of chance.
#include <algorithm>
#include <cmath>
#include <iomanip>
#include <sstream>

#include "base/machine.hpp"
#include "linalg/triangular.hpp"
#include "model/decode.hpp"
#include "passes/innovations.hpp"
#include "uncertainty/uncertainty.hpp"

namespace psidx {
namespace {

constexpr double kLogTwoPi = 1.8378770664093453;
/// Held-out NIS on real recordings has averaged up to 1.25.
constexpr double kUsualNis = 1.25;
constexpr double kStaleNis = 1.5;
/// The root mean square autocorrelation that may appear beyond twice the training one. An offset of a third
/// of the innovations' size gives this.
constexpr double kStaleCorrelation = 0.1;
/// A channel has changed if its variance, or its error given the other channels, has moved by this factor.
constexpr double kChangedVariance = 2;
constexpr double kStandardErrors = 3;

/// The factor by which a mean of this many squares can be off by chance.
double chance_factor(double count) { return std::exp(kStandardErrors * std::sqrt(2 / count)); }

bool differs_in_size(const FitStatistics& now, double count) {
  return std::max(now.nis, 1 / now.nis) > kUsualNis * chance_factor(count);
}

bool less_white(const FitStatistics& now, const FitStatistics& training, double channels) {
  const double chance = kStandardErrors * std::sqrt(2 / (double(InnovationSums::kLags) * channels));
  const double usual = std::isnan(training.correlation) ? 0 : 2 * training.correlation;
  return now.whiteness > 1 + chance && now.correlation > std::hypot(usual, kStaleCorrelation);
}

FitStatistics statistics(double nis, double log_variance, double whiteness, double squared_correlation) {
  return {-(kLogTwoPi + log_variance + nis) / 2, nis, whiteness,
          squared_correlation < 0 ? 0 : std::sqrt(squared_correlation)};
}

InnovationSums sum_innovations(const Model& model, const TrainingSums& sums, Reading reading,
                               const Runner& run) {
  const Predictor& own = *model.data().forward_predictor;
  Gains gains = own.gains;
  gains.Se = sums.Se;
  const Mat& P0 = own.P0.size() ? own.P0 : sums.Sp;
  const Trajectory trajectory(std::make_shared<Predictor>(own.system, std::move(gains), own.y_variance, P0));
  reading.layout = Layout(reading.layout.slices, reading.layout.rows, InnovationSums::kLags);
  return run(InnovationsRequest(std::move(reading), Recursions::causal(trajectory, Given::past)));
}

/// The training values are those of the channels that were measured, so that the two compare.
Check tabulate(const Model& model, const TrainingSums& sums, const InnovationSums& found,
               const Indices& measured) {
  const Vec whiteness = found.whiteness();
  const Vec correlations = found.squared_correlation();
  const double values = found.count.sum();
  Mat factor = pick(sums.Se, measured, measured);
  const double log_variance = cholesky(factor) ? 2 * factor.diagonal().array().log().mean() : NAN;

  Check out;
  out.overall = statistics(found.square / values, found.log_det / values, mean_of_known(whiteness),
                           mean_of_known(correlations));
  out.training = statistics(1, log_variance, mean_of_known(sums.whiteness(measured)),
                            mean_of_known(sums.squared_correlation(measured)));
  out.by_channel.assign(model.ny(), {NAN, NAN, NAN, NAN});
  out.training_by_channel = out.by_channel;
  Mat autocorrelation = Mat::Constant(InnovationSums::kLags, model.ny(), NAN);
  for (Index j = 0; j < found.count.size(); ++j) {
    const Index channel = model.data().channels[j];
    const double count = found.count[j];
    out.by_channel[channel] =
        statistics(found.squares[j] / count, found.log_variances[j] / count, whiteness[j], correlations[j]);
    out.training_by_channel[channel] =
        statistics(1, std::log(sums.Se(j, j)), sums.whiteness[j], sums.squared_correlation[j]);
    autocorrelation.col(channel) = found.products.col(j) / found.squares[j];
  }
  out.autocorrelation = to_matrix(autocorrelation);
  return out;
}

/// One bad channel spoils the state, and with it every channel's innovations. So y's own statistics name the
/// suspects. Those wander with the slow states, so the innovations must then agree: the channel's own or,
/// since the state may pass a fault on to other channels, all of them together.
Indices changed_channels(const Model& model, const Check& check, const Moments& before, const MeasuredY& y,
                         const Indices& measured) {
  const Moments training = before.of(measured);
  const Moments now = y.moments.of(measured);
  const Indices live = live_channels(training, now);
  const Indices strayed =
      strayed_channels(training, now, kChangedVariance * chance_factor(y.counts.maxCoeff()));
  Indices changed;
  for (Index k = 0; k < size_of(measured); ++k) {
    const Index channel = model.data().channels[measured[k]];
    const double count = y.counts[measured[k]];
    const FitStatistics& own = check.by_channel[channel];
    const double fall = training.covariance(k, k) / now.covariance(k, k);
    const bool faded = count > 1 && fall > kChangedVariance * chance_factor(count);
    const bool suspect = faded || std::binary_search(strayed.begin(), strayed.end(), k);
    const bool misfit =
        check.stale || differs_in_size(own, count) || less_white(own, check.training_by_channel[channel], 1);
    if ((suspect && misfit) || (faded && !std::binary_search(live.begin(), live.end(), k)))
      changed.push_back(channel);
  }
  return changed;
}

std::string verdict_of(const Model& model, const Check& c, const Indices& absent) {
  std::string out = c.stale ? "The model is stale: it no longer describes y. Recalibrate it, or refit."
                    : c.changed.empty() ? "The model still fits."
                                        : "The model still fits most of y.";
  if (!c.changed.empty()) out += "\nChanged: " + channels_named(model.y_names(), c.changed) + ".";
  if (!absent.empty())
    out += "\nNot read, or never measured: " + channels_named(model.y_names(), absent) + ".";
  const auto row = [](const char* name, const auto& now, const auto& training) {
    std::ostringstream line;
    line.imbue(std::locale::classic());
    line << '\n'
         << std::left << std::setw(16) << name << std::right << std::fixed << std::setprecision(3)
         << std::setw(10) << now << ' ' << std::setw(10) << training;
    return line.str();
  };
  return out + row("", "now", "training") +
         row("log-likelihood", c.overall.log_likelihood, c.training.log_likelihood) +
         row("NIS", c.overall.nis, c.training.nis) +
         row("whiteness", c.overall.whiteness, c.training.whiteness) +
         row("correlation", c.overall.correlation, c.training.correlation);
}

}  // namespace

Check check(const Model& model, const Runner& run) {
  const TrainingSums sums = sums_of(model.data(), "a check");
  Reading reading = plan_decode(model, Decoder::states, run.recording(), {1, {}, run.execution()}).reading;
  if (reading.y_cleaning)
    reading.y_cleaning = shared(without_gate(*reading.y_cleaning));  // far values are news here
  const SharedProducts threads(run.execution().threads);
  const MeasuredY y = measure_y(model, run, reading.y_cleaning);
  const InnovationSums found = sum_innovations(model, sums, reading, run);
  Indices measured;  // among the channels in use
  Indices absent;    // among all
  for (Index j = 0; j < found.count.size(); ++j) {
    if (found.count[j] > 0)
      measured.push_back(j);
    else
      absent.push_back(model.data().channels[j]);
  }
  if (measured.empty()) refuse("y has no measured value in the channels that the model reads");

  Check out = tabulate(model, sums, found, measured);
  out.samples = reading.layout.samples;
  // A low NIS is no fault by itself: a signal without noise has one. Gains that fell show in the channels.
  out.stale = !(out.overall.nis <= kStaleNis * chance_factor(found.count.sum())) ||
              less_white(out.overall, out.training, double(measured.size()));
  out.changed = changed_channels(model, out, sums.y, y, measured);
  out.stale |= 2 * out.changed.size() > measured.size();
  out.verdict = verdict_of(model, out, absent);
  return out;
}

Check check(const Model& model, const Signal& y, const Signal& u, const Execution& execution) {
  return check(model, Runner({y, {}, u}, execution));
}

}  // namespace psidx
