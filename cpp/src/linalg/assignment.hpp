// The linear assignment problem.
#pragma once

#include "linalg/dense.hpp"

namespace psidx {

/// For each column of a square matrix of finite costs, its row in the pairing of least total cost.
/// Shortest augmenting paths (the Hungarian method), in n^3 steps.
[[nodiscard]] Indices cheapest_pairing(In cost);

}  // namespace psidx
