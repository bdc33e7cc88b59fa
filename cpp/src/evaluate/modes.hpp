// psidx/modes.hpp, for passes that may run anywhere.
#pragma once

#include "passes/runner.hpp"
#include "psidx/modes.hpp"

namespace psidx {

[[nodiscard]] std::vector<Mode> modes(const Model& model, const Recording& recording, const Runner& run,
                                      const Execution& execution);

}  // namespace psidx
