// What a tuned model learns from its folds' held-out estimates: their scores, and the static maps.
#pragma once

#include "evaluate/folds.hpp"
#include "fit/training.hpp"
#include "model/data.hpp"

namespace psidx {

/// Adds each decoder's cross-validated and training R2 to the report. If `nonlinear`, a decoder also gets a
/// static map where the folds show a gain. `by_fold` are the same kind of model, each fitted without its
/// fold.
[[nodiscard]] Model with_scores(ModelData model, const Training& training, const std::vector<Model>& by_fold,
                                const Folds& folds, bool nonlinear);

}  // namespace psidx
