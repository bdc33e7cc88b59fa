#pragma once

#include <optional>

#include "linalg/dense.hpp"

namespace psidx {

/// The X with X = A X A' + Q, for a symmetric Q; nothing if A is not stable.
///
/// Smith's doubling: at most 64 squarings. It uses products alone, so the states' units do not matter.
[[nodiscard]] std::optional<Mat> solve_lyapunov(In a, In q);

}  // namespace psidx
