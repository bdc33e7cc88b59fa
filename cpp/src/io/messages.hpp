// Passes and summaries as bytes, for a cluster's workers. Both ends run the same release, so unlike a saved
// model's records these may change freely.
#pragma once

#include <string_view>

#include "passes/runner.hpp"

namespace psidx {

[[nodiscard]] std::string to_bytes(const Pass& pass);
[[nodiscard]] std::string to_bytes(const Summary& summary);
[[nodiscard]] Pass pass_from_bytes(std::string_view bytes);
[[nodiscard]] Summary summary_from_bytes(std::string_view bytes);

}  // namespace psidx
