// The initial state of each trial, and signals with no noise.
//
// The paper starts each trial at x = 0. Where y is very smooth or regular, the transient from that start can
// be most of a decoder's error. The initial state is then estimated like a missing sample, with the
// covariance P0 that the state had in training.
//
//   The test        y is smooth or periodic, and the transient from zero is large
//   The candidates  the model as it is; and, where y has next to no noise, an exact one
//   The score       the predictor's error on the training data
#pragma once

#include "fit/decoders.hpp"

namespace psidx {

/// Follows FitOptions::initial_state. An ordinary recording's model comes back as it is, with no pass run.
[[nodiscard]] Forward choose_initial_state(const Training& training, Forward forward);

/// Gives P0 to the dynamics of either direction.
[[nodiscard]] Dynamics with_estimated_initial_state(const Training& training, Forward forward,
                                                    Dynamics dynamics, Direction direction);

/// The model with other dynamics, which estimate the initial state if its own did.
[[nodiscard]] Forward with_dynamics(const Training& training, Forward forward, Dynamics dynamics);

/// The same windows, with the centre of each column in use moved by its offset. They must have no holes.
[[nodiscard]] Shared<Hankel> recentred(Hankel hankel, const Vec& offsets);

/// What was chosen, or that a start from zero looks costly.
[[nodiscard]] std::vector<std::string> initial_state_warnings(const Fitted& fitted);

}  // namespace psidx
