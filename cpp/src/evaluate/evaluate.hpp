// The searches and comparisons of the public API, for any runner.
#pragma once

#include "psid/stages.hpp"
#include "psidx/cross_validate.hpp"
#include "psidx/summary.hpp"

namespace psidx {

[[nodiscard]] Summary summarize(const Runner& run, const SummaryOptions& options, std::string notes = "");
/// Of the runner's recording, whose channels must be like those of `before`.
[[nodiscard]] SummaryData summary_to_append(const SummaryData& before, const Runner& run);

[[nodiscard]] Selection select(const Runner& run, const SelectOptions& options);

/// The estimates are made on this machine, where they are to be held.
[[nodiscard]] CrossValidation cross_validate(const Runner& run, const CrossValidateOptions& options);

/// The baseline: a ridge regression of z on lags 0 to L of y and u, and one on lags -L to L. Signals are at
/// their means outside a trial, and where they are missing. L and the penalty are chosen for each of the two
/// by cross-validation within the training data. The options' horizon decides only what counts as a long gap
/// in y. For each of the folds, the requests decode it from the others.
[[nodiscard]] std::vector<std::array<EstimatesRequest, 2>> wiener_filters_and_smoothers(const Fit& all);

/// The held-out R2 of a regression on y, for each of kDecodersOfZ in the rows: with z as recorded, and then
/// with each of `count` shuffles of it. Like the baseline, it needs the fit's sums and its folds.
[[nodiscard]] Mat chance_scores(const Fit& all, Index count);

/// The shifted baseline as a model whose filter gives Cz x[k+1|k] = Cz A x[k|k-1] + Cz K e[k]. Its other
/// decoders mean nothing.
[[nodiscard]] Model moved_back(const Model& predictor);

}  // namespace psidx
