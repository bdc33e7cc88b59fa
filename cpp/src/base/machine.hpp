// What this process may use.
#pragma once

#include "psidx/matrix.hpp"

namespace psidx {

/// Cores, after the affinity mask and a container's quota.
[[nodiscard]] Index allowed_cores();
/// Bytes: the physical memory, or a container's limit.
[[nodiscard]] double allowed_memory();

}  // namespace psidx
