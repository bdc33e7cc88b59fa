// A model's filter as a plain linear system, to run elsewhere.
#pragma once

#include "psidx/model.hpp"

namespace psidx {

///   x[k+1] = A x[k] + B input[k]        output[k] = C x[k] + D input[k]
struct LinearSystem {
  Matrix A, B, C, D;
};

/// From [y, u] to z(k | k), all less their training means, for complete data and a start at x = 0.
/// @throws std::invalid_argument if the model has no z, or its filter is not such a system.
[[nodiscard]] PSIDX_API LinearSystem filter_system(const Model& model);

}  // namespace psidx
