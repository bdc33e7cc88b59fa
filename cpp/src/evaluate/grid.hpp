// The candidates that `select` tries.
#pragma once

#include "passes/recording.hpp"
#include "psidx/select.hpp"

namespace psidx {

/// The product of the options' lists, with an empty list chosen from the data's size. A default order that
/// the horizon cannot carry is left out.
[[nodiscard]] std::vector<Candidate> make_grid(const SelectOptions& options, const Recording& recording);

}  // namespace psidx
