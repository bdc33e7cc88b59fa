#include "fit/start.hpp"

#include <algorithm>
#include <cmath>

#include "errors.hpp"
#include "linalg/lyapunov.hpp"

namespace psidx {
namespace {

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

/// A ridge stands in for the noise that the time-varying filter needs, if the data has too little.
Forward best_open(const Forward& plain) {
  const Factored& factored = plain.basis().forward;
  const double own = factored.deficient ? plain.setting().options.ridge : factored.ridge;
  const bool enough_noise = !deterministic(plain) && surprise(plain) < 1e8;
  if (enough_noise || own >= kRankRidge) return plain.opened(own);
  Forward ridged = plain.opened(kRankRidge);
  // Holes that are filled or made up for are noise too.
  if (noise_of(plain) > 1e-2 || plain.pass.tolerant) return ridged;
  // The ridge blurs slow modes. Doing without it can overfit, and so has to pay well.
  try {
    Forward exact = plain.exact();
    if (error_of(exact, exact.features()) < error_of(ridged, ridged.features()) / 2) return exact;
  } catch (const std::invalid_argument&) {
    // Without a ridge there may be no factor or no gain, and the first model stands.
  }
  return ridged;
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
  if (const double error = error_of(open, open.causal_features(false));
      error > std::max(0.002, 2 * unavoidable))
    warnings.push_back(
        text("y is nearly free of noise, yet the training R2 is only ", 1 - error,
             ". Unless z is noisy, y's modes are too slow, too alike or too many: raise horizon or nx"));
  return open;
}

}  // namespace psidx
