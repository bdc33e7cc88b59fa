#include "fit/start.hpp"

#include <algorithm>
#include <cmath>

#include "errors.hpp"
#include "linalg/lyapunov.hpp"

namespace psidx {
namespace {

/// A ridge that tells slow modes apart sooner than kRankRidge, but leaves the filter fewer digits.
constexpr double kFineRidge = 1e-9;

double share_of_y(const Forward& f, const Mat& covariance) {
  return covariance.diagonal().cwiseQuotient(f.dynamics.recursion->y_variance).mean();
}

/// The share of y's variance that the predictor expects to leave, once it has settled.
double noise_of(const Forward& f) { return share_of_y(f, f.dynamics.gain.Se); }

/// Whether y's past is close to dependent, as real noise never leaves it.
bool singular(const Forward& f) { return f.basis().forward.condition > 1e8; }

/// What the most lasting mode gains or loses over the recording. Where noise drives it, even as a random
/// walk, the estimate is about 1 or more; a sinusoid's is near 0, or up to 1 if it has few cycles.
double drift(const Forward& f) {
  double least = HUGE_VAL;
  for (const auto& mode : f.modes) least = std::min(least, std::abs(std::abs(mode) - 1));
  return least * double(f.setting().screened.report.samples);
}

bool periodic(const Forward& f) { return drift(f) < 0.01; }

bool deterministic(const Forward& f) {
  return f.basis().forward.deficient || (singular(f) && periodic(f)) ||
         (drift(f) < 1 && noise_of(f) < (singular(f) ? 1e-2 : 1e-5));
}

/// What one start adds to the innovations' sum of squares, where each sample adds about 1.
double surprise(const Forward& f) {
  return f.dynamics.recursion->J_total.cwiseProduct(f.dynamics.system.Sx).sum();
}

/// The mean training R2 of the predictor and the filter; without z, of the predictions of y.
double training_r2(Forward& f) {
  const Recursion& r = *f.dynamics.recursion;
  const Features& before = f.causal_features(false);
  if (f.pass.z_channels.empty()) return 1 - share_of_y(f, gram(before.innovations(r, 0))) / before.count();
  const Features& after = f.causal_features(true);
  const FilterReadout readout = regress_filter(f.features(), r, 0, f.features().z(), f.setting().z_weights());
  const Vec predicted = before.r2(predict_residual(before, readout, 0, before.z()));
  return (predicted + after.r2(filter_residual(after, r, readout, 0, after.z()))).mean() / 2;
}

/// A ridge stands in for the noise that the time-varying filter needs, if the data has too little.
Forward best_open(const Forward& plain) {
  const Factored& factored = plain.basis().forward;
  const double own = factored.deficient ? plain.setting().options.ridge : factored.ridge;
  const bool enough_noise = !deterministic(plain) && surprise(plain) < 1e8;
  if (enough_noise || own >= kRankRidge) return plain.opened(own);
  Forward coarse = plain.opened(kRankRidge);
  if (noise_of(coarse) > 1e-2 || training_r2(coarse) > 0.9995) return coarse;
  Forward fine = plain.opened(std::max(own, kFineRidge));
  return training_r2(fine) > training_r2(coarse) + 1e-4 ? fine : coarse;
}

}  // namespace

bool needs_open_start(const Forward& f) { return deterministic(f) || (singular(f) && surprise(f) > 1e3); }

double bearable_start_cost(const Forward& f) {
  if (periodic(f)) return 10;
  if (f.basis().forward.condition > 1e6) return 50;
  // A slow predictor may cost as many samples as it remembers, but not ten times that.
  return drift(f) < 1 ? std::max(50.0, 10 / (1 - f.dynamics.gain.radius)) : HUGE_VAL;
}

double start_cost(const Recursion& model, const Mat& states, In readout, const Vec& spreads) {
  const std::optional<Mat> error = solve_lyapunov(model.F, states);
  return error ? sandwich(scaled(readout, spreads.cwiseInverse(), {}), *error).diagonal().mean() : HUGE_VAL;
}

Forward open_start(const Forward& plain, std::vector<std::string>& warnings) {
  Forward open = best_open(plain);
  const Factored &before = plain.basis().forward, &after = open.basis().forward;
  warnings.push_back(text(
      before.deficient ? "the lagged past of y has deficient rank, as with a noise-free "
                         "signal or a delayed copy of a channel"
                       : "y is so smooth or regular that starting from x = 0 would spoil the estimates",
      ", so ",
      before.deficient || after.ridge != before.ridge ? text("ridge = ", after.ridge, " was used, and ") : "",
      "the decoders estimate each trial's first state"));
  if (!deterministic(plain) || noise_of(open) > 1e-4) return open;
  // No decoder could find nx states from fewer samples.
  const Report& seen = plain.setting().screened.report;
  const double unavoidable = double(plain.setting().options.nx * seen.trials) / double(seen.samples);
  if (const double r2 = training_r2(open); 1 - r2 > std::max(0.002, 2 * unavoidable))
    warnings.push_back(
        text("y is nearly free of noise, yet the training R2 is only ", r2,
             ". Unless z is noisy, y's modes are too slow or too alike: raise horizon, or "
             "raise nx by one to take up the offset that an unfinished cycle leaves in the mean"));
  return open;
}

}  // namespace psidx
