#pragma once

#include "passes/runner.hpp"
#include "psidx/cross_validate.hpp"

namespace psidx {

/// psidx::cross_validate, for any runner. The estimates are made on this machine, where they are to be held.
[[nodiscard]] CrossValidation cross_validate(const Recording& recording, const Runner& run,
                                             const CrossValidateOptions& options);

}  // namespace psidx
