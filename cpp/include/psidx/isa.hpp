// The instruction set that the vector kernels run on.
#pragma once

#include <string>
#include <vector>

#include "psidx/matrix.hpp"

namespace psidx {

/// Those that this CPU can run, slowest first: "baseline", then on x86-64 "v3" (AVX2) and "v4" (AVX-512).
[[nodiscard]] PSIDX_API std::vector<std::string> instruction_sets();

/// The one in use: the fastest, unless the environment variable PSIDX_ISA names another at first use.
/// @throws std::invalid_argument if PSIDX_ISA names one that this CPU cannot run.
[[nodiscard]] PSIDX_API std::string instruction_set();

}  // namespace psidx
