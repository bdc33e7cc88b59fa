// From a projection to one direction's system and its Kalman predictor.
#pragma once

#include "fit/project.hpp"
#include "fit/validate.hpp"
#include "steps/identify.hpp"

namespace psidx {

/// Enough to show whether the singular values drop after the last state.
constexpr Index kSpareSingularValues = 4;

/// What an SVD multiplies channels of these standard deviations by.
[[nodiscard]] Vec channel_weights(const FitOptions& options, const Vec& deviations);

/// For a projection and the coordinates `z` of its target, which must both outlive the result. It
/// also gives `spare` singular values beyond those used.
[[nodiscard]] Identifier identifier_for(const Training& training, const Projected& past, const Mat& z,
                                        Index spare);

/// Two-stage PSID, with a few spare singular values for the report.
[[nodiscard]] Identified identify(const Training& training, const Projected& past, const Orders& orders);

struct Dynamics {
  Identified identified;
  Shared<Predictor> predictor;
  /// Shares of each state's and channel's variance that the predictor's Q and R have beyond the identified
  /// ones:
  double assumed_noise = 0;                 // as asked
  double added_noise = 0;                   // because there was no stable predictor without
  std::vector<std::complex<double>> modes;  // A's eigenvalues; of the forward model only

  [[nodiscard]] double radius_A() const;
};

/// Solves the Riccati equation. Where the identified noises admit no stable predictor, it adds as little
/// noise as will do.
[[nodiscard]] Dynamics solve_gain(Identified identified, const Hankel& hankel, Direction direction,
                                  double assumed_noise = 0);

/// The forward model, and what it came from.
struct Forward {
  Orders orders;
  Shared<Projected> past;
  Dynamics dynamics;
  std::vector<std::string> initial_state_notes = {};  // why it is estimated, if it is
  bool refined = false;                               // for simulation

  [[nodiscard]] const Hankel& hankel() const { return *past->hankel; }
  [[nodiscard]] const Screened& data() const { return past->hankel->data; }
  [[nodiscard]] const Predictor& predictor() const { return *dynamics.predictor; }
};

/// identify() and then solve_gain().
[[nodiscard]] Forward identify_forward(const Training& training, Shared<Projected> past, const Orders& orders,
                                       double assumed_noise = 0);

/// "model" or "backward model", for messages.
[[nodiscard]] const char* model_name(Direction direction);

}  // namespace psidx
