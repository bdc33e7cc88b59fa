#pragma once

#include "passes/runner.hpp"
#include "psidx/select.hpp"

namespace psidx {

/// psidx::select, for any runner.
[[nodiscard]] Selection select(const Recording& recording, const Runner& run, const SelectOptions& options);

}  // namespace psidx
