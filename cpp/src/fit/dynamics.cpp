#include "fit/dynamics.hpp"

#include "base/errors.hpp"
#include "steps/riccati.hpp"

namespace psidx {
namespace {

/// Noise is added from just above rounding, a thousandfold at a time, while it is still small beside the
/// signal.
constexpr double kFirstNoise = 1e-12;
constexpr double kMostNoise = 0.1;

/// `unseen`, unless empty, is a covariance that the innovations lacked. Adding it as below leaves K and P as
/// they are.
Shared<Predictor> predictor_for(System system, const Mat& unseen, const Vec& y_variance) {
  Gains gains = solve_riccati(system);
  if (unseen.size()) {
    system.Q += sandwich(gains.K, unseen);
    system.S += mul(gains.K, unseen);
    system.R += unseen;
    gains.Se += unseen;
  }
  return std::make_shared<Predictor>(std::move(system), std::move(gains), y_variance);
}

}  // namespace

const char* model_name(Direction direction) {
  return direction == Direction::forward ? "model" : "backward model";
}

double Dynamics::radius_A() const {
  double radius = 0;
  for (const auto& mode : modes) radius = std::max(radius, std::abs(mode));
  return radius;
}

Vec channel_weights(const FitOptions& options, const Vec& deviations) {
  return options.standardize ? Vec(deviations.cwiseInverse()) : Vec(Vec::Ones(deviations.size()));
}

Identifier identifier_for(const Training& t, const Projected& past, const Mat& z, Index spare) {
  const Screened& data = past.hankel->data;
  const Vec z_deviations = data.z_deviations();
  ChannelWeights weights{channel_weights(t.options, data.y_deviations()),
                         channel_weights(t.options, z_deviations(data.shape.z_independent))};
  return {past.projection, z, data.shape, std::move(weights), spare};
}

Identified identify(const Training& t, const Projected& past, const Orders& orders) {
  return identifier_for(t, past, past.projection.z, kSpareSingularValues).identify(orders.nx, orders.n1);
}

Dynamics solve_gain(Identified identified, const Hankel& hankel, Direction direction, double assumed_noise) {
  const Vec variance = hankel.data.y_deviations().cwiseAbs2();
  System system = identified.system;
  const auto add_noise = [&](double share) {
    system.Q.diagonal() += share * identified.Sx.diagonal();
    system.R.diagonal() += share * variance;
  };
  add_noise(assumed_noise);
  // Almost always the first try succeeds. Otherwise Q and R are raised until the predictor is stable.
  for (double added = 0;;) {
    try {
      auto predictor = predictor_for(system, hankel.fill_covariance, variance);
      auto modes = eigenvalues(direction == Direction::forward ? system.A : Mat());
      return {std::move(identified), std::move(predictor), assumed_noise, added, std::move(modes)};
    } catch (const NumericalError& error) {
      added = added > 0 ? 1e3 * added : kFirstNoise;
      if (added > kMostNoise)
        fail_numerically("the ", model_name(direction), " has no stable predictor (", error.what(),
                         "); try a ridge or another nx");
      add_noise(added);
    }
  }
}

Forward identify_forward(const Training& t, Shared<Projected> past, const Orders& orders,
                         double assumed_noise) {
  Dynamics dynamics =
      solve_gain(identify(t, *past, orders), *past->hankel, Direction::forward, assumed_noise);
  return {orders, std::move(past), std::move(dynamics)};
}

}  // namespace psidx
