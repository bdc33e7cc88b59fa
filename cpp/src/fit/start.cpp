#include "fit/start.hpp"

#include <algorithm>
#include <cmath>

#include "base/errors.hpp"
#include "linalg/lyapunov.hpp"

namespace psidx {
namespace {

/// A ridge that tells slow modes apart sooner than kRankRidge, but leaves the filter fewer digits.
constexpr double kFineRidge = 1e-9;
/// The share of variance that a good model of noise-free data may leave, mostly at a trial's start.
constexpr double kFairError = 0.002;

double share_of_y(const Forward& f, const Mat& covariance) {
  return covariance.diagonal().cwiseQuotient(f.dynamics.recursion->y_variance).mean();
}

/// The share of y's variance that the predictor expects to leave, once it has settled.
double innovation_of(const Forward& f) { return share_of_y(f, f.dynamics.gain.Se); }

/// The share that a window's whole past leaves, which does not count what the model's states miss.
double noise_of(const Forward& f) {
  const Mat& factor = f.basis().forward.projection.factor;
  const Index ny = f.pass.ny(), now = factor.rows() - ny;
  return share_of_y(f, gram(factor.block(now, now, ny, ny)));
}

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
  const Factored& past = f.basis().forward;
  if (past.deficient || (singular(f) && periodic(f))) return true;
  return drift(f) < 1 && (past.condition > 1e22 || innovation_of(f) < (singular(f) ? 1e-2 : 1e-5));
}

/// What one start adds to the innovations' sum of squares, where each sample adds about 1.
double surprise(const Forward& f) {
  return f.dynamics.recursion->J_total.cwiseProduct(f.dynamics.system.Sx).sum();
}

/// The share of z's variance, or without z of y's, that predictions from these features leave.
double error_of(Forward& f, const Features& features) {
  const Recursion& r = *f.dynamics.recursion;
  if (f.pass.z_channels.empty()) return share_of_y(f, gram(features.innovations(r, 0))) / features.count();
  const FilterReadout readout = regress_filter(f.features(), r, 0, f.features().z(), f.setting().z_weights());
  return 1 - features.r2(predict_residual(features, readout, 0, features.z())).mean();
}

/// With each trial's start known from the whole trial, and as the predictor has it.
double settled_error(Forward& f) { return error_of(f, f.features()); }
double causal_error(Forward& f) { return error_of(f, f.causal_features(false)); }

/// Whether a model with no ridge pays well enough for the risk that it overfits. A trend has no level: one is
/// then found far off, which shows only in a trial's first predictions.
bool pays(Forward& exact, Forward& ridged) {
  return settled_error(exact) < settled_error(ridged) / 2 &&
         causal_error(exact) < std::max(kFairError, causal_error(ridged));
}

/// A ridge stands in for the noise that the time-varying filter needs, if the data has too little. It blurs
/// slow modes, so less is tried too.
Forward best_open(const Forward& plain) {
  const Factored& factored = plain.basis().forward;
  const double own = factored.deficient ? plain.setting().options.ridge : factored.ridge;
  const bool enough_noise = !deterministic(plain) && surprise(plain) < 1e8;
  if (enough_noise || own >= kRankRidge) return plain.opened(own);
  Forward best = plain.opened(kRankRidge);
  if (noise_of(plain) > 1e-2) return best;
  if (causal_error(best) > 5e-4) {
    Forward fine = plain.opened(std::max(own, kFineRidge));
    if (causal_error(fine) < causal_error(best) - 1e-4) best = std::move(fine);
  }
  if (plain.pass.tolerant) return best;  // holes that are filled or made up for are noise too
  try {
    if (Forward exact = plain.exact(); pays(exact, best)) return exact;
  } catch (const std::invalid_argument&) {
    // Without a ridge there may be no factor or no gain.
  }
  return best;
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
  if (open.assumed_noise > 0)
    warnings.push_back(text("y was taken as free of noise, so the gains assume noise of only ",
                            open.assumed_noise, " of its variance",
                            open.pass.centre == plain.pass.centre
                                ? ""
                                : ", and y_mean and z_mean are the levels that the signals swing about",
                            "; if later data will be noisier, set ridge to its share of noise"));
  if (!deterministic(plain) || noise_of(plain) > 1e-4) return open;
  // No decoder could find nx states from fewer samples.
  const Report& seen = plain.setting().screened.report;
  const double unavoidable = double(plain.setting().options.nx * seen.trials) / double(seen.samples);
  if (const double error = causal_error(open); error > std::max(kFairError, 2 * unavoidable))
    warnings.push_back(
        text("y is nearly free of noise, yet the training R2 is only ", 1 - error,
             ". Unless z is noisy, y's modes are too slow, too alike or too many: raise horizon or nx"));
  return open;
}

}  // namespace psidx
