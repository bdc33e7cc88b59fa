// Passes and results as bytes, for a cluster's workers. Both ends run the same release, so unlike a saved
// model's records these may change freely.
#pragma once

#include <string_view>

#include "passes/runner.hpp"

namespace psidx {

[[nodiscard]] std::string to_bytes(const Pass& pass);
[[nodiscard]] std::string to_bytes(const Results& results);
[[nodiscard]] Pass pass_from_bytes(std::string_view bytes);
[[nodiscard]] Results results_from_bytes(std::string_view bytes);

}  // namespace psidx
