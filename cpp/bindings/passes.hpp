#pragma once

#include "passes/runner.hpp"
#include "signals.hpp"

namespace psidx::bindings {

/// `scheduler` takes each pass and whether to show its progress, and gives its results. With None, passes run
/// on this machine's threads. A Summary takes the place of the recording.
[[nodiscard]] Runner runner_of(const Recording& recording, const Execution& execution,
                               const py::object& scheduler);

}  // namespace psidx::bindings
