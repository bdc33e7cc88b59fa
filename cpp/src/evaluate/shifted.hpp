// The shifted baseline's output, as a model that the ordinary decoder can run.
#pragma once

#include "psidx/shifted.hpp"

namespace psidx {

/// A model whose filter gives Cz x[k+1|k] = Cz A x[k|k-1] + Cz K e[k]. Its other decoders mean nothing.
[[nodiscard]] Model moved_back(const Model& predictor);

}  // namespace psidx
