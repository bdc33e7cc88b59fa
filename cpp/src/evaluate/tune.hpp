#pragma once

#include "passes/runner.hpp"
#include "psidx/tune.hpp"

namespace psidx {

/// psidx::tune, for these trials of a recording and for any runner.
[[nodiscard]] Model tune(const Recording& recording, Slices trials, const Runner& run,
                         const TuneOptions& options);

}  // namespace psidx
