// psidx/modes.hpp, for any runner.
#pragma once

#include "passes/runner.hpp"
#include "psidx/modes.hpp"

namespace psidx {

[[nodiscard]] std::vector<Mode> modes(const Model& model, const Runner& run);

}  // namespace psidx
