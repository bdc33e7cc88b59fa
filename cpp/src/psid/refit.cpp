// Missing samples in a fit. A first model, of windows whose holes are at the mean, imputes them for a better
// one.
//
// A hole gets its expectation given the samples up to it. It then holds nothing of the future, so projections
// on the past keep their values, and it lacks only some of its innovation, which is added to Se afterwards. A
// smoothed value with its variance added would look like a noisy one, and so bias the gains toward zero.
#include "psid/stages.hpp"

namespace psidx {
namespace {

/// A refit keeps about as much of the last model's error as the share of a channel that was imputed. Refits
/// stop once under this much of the first model's is left.
constexpr double kErrorLeft = 0.15;
constexpr int kMostRefits = 8;

bool windows_have_holes(const Hankel& data) { return data.reading.use_holes && data.gaps.y_holes > 0; }

Shared<Hankel> with_holes_imputed(const Fit& fit) {
  Hankel out{fit.data(), {}, fit.data().flat_lags};
  out.reading.weights.head(out.reading.ny()).setOnes();
  out.imputing =
      fit.run.scan(out.reading, Recursions::causal(Trajectory(fit.forward.predictor), Given::present));
  out.sums = fit.run(LaggedSumsRequest(out.reading, out.imputing));
  out.imputed_covariance = out.sums.imputed_covariance / double(out.sums.samples());
  symmetrize(out.imputed_covariance);
  return shared(std::move(out));
}

void refit(Fit& fit, Shared<Hankel> hankel) {
  fit.hankel = std::move(hankel);
  fit.route = first_route(fit.options, fit.data());
  fit.projection = project(fit, fit.data(), Direction::forward, fit.route);
  fit.forward = identify_forward(fit);
}

}  // namespace

void project_again(Fit& fit, Shared<Hankel> hankel, double ridge) {
  if (hankel != fit.hankel) fit.route.windows = nullptr;
  fit.hankel = std::move(hankel);
  fit.route.ridge = ridge;
  fit.projection = project(fit, fit.data(), Direction::forward, fit.route);
}

Dynamics identify_forward(const Fit& fit, double assumed_noise) {
  Identifier identifier(*fit.projection, fit.projection->z, fit.data(), fit.options, kSpareSingularValues);
  return solve_gain(identifier.identify(fit.nx, fit.n1), fit.data(), Direction::forward, assumed_noise);
}

void refit_with_holes_imputed(Fit& fit) {
  if (!windows_have_holes(fit.data())) return;
  const double share = 1 - 1 / fit.data().reading.weights.head(fit.data().shape.ny).maxCoeff();
  int round = 0;
  do {
    refit(fit, with_holes_imputed(fit));
  } while (++round < kMostRefits && std::pow(share, round) > kErrorLeft);
}

Shared<Hankel> with_holes_imputed_for_all(Fit fit) {
  constexpr Index kStates = 16;
  constexpr Index kWindowsPerState = 10;
  if (!windows_have_holes(fit.data())) return fit.hankel;
  const WindowShape& shape = fit.data().shape;
  fit.nx = std::clamp<Index>(
      std::min(shape.ny * (shape.horizon - 1), fit.data().sums.count / kWindowsPerState), 1, kStates);
  fit.n1 = 0;
  refit(fit, fit.hankel);
  refit_with_holes_imputed(fit);
  Hankel out = fit.data();
  out.imputation = Trajectory(fit.forward.predictor);
  out.imputation.imputed = std::make_shared<ImputedValues>(1);
  return shared(std::move(out));
}

}  // namespace psidx
