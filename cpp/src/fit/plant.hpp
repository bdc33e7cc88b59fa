// What a fit says of a model as one of a plant: how well it gives y, and whether u can be trusted.
#pragma once

#include "fit/dynamics.hpp"
#include "psidx/model.hpp"

namespace psidx {

/// With y's training R2 in its report, if the fit has inputs or has no z. Each figure takes a pass.
[[nodiscard]] Model with_scores_of_y(const Training& training, const Model& model);

/// A warning if u seems to have been computed from y, or nothing.
[[nodiscard]] std::string find_feedback(const Hankel& hankel);

}  // namespace psidx
