// Tuning: PSID's windows see a short past, skip each trial's ends and shrink nothing. So PSID is blended with
// shrunken regressions on a long past, with the weights that give the least held-out error.
#pragma once

#include "model/model.hpp"
#include "psid/stages.hpp"
#include "psidx/tune.hpp"

namespace psidx {

/// psidx::tune, for any runner.
[[nodiscard]] Model tune(const Runner& run, const TuneOptions& options);
/// For a fit that has these options, and nothing else yet. It is left with its repairs.
[[nodiscard]] Model tune(Fit& all, bool nonlinear);
[[nodiscard]] FitOptions options_for_tuning(const TuneOptions& options);

/// Refuses what no part of the recording could be tuned on.
void require_tunable(const Recording& recording);

/// PSID with one set of orders. Every fold's model has the channels and the means of the whole recording, so
/// that its estimates can be set beside the bank's.
struct FoldedPsid {
  Fit all;                // with its options and its sums alone
  std::vector<Fit> fits;  // without each fold
  std::vector<Model> models;
  std::vector<double> errors;  // held out, for as many folds as a comparison has needed
};

/// The usual orders, with no fits yet.
[[nodiscard]] FoldedPsid usual_psid(Fit& all);
/// The usual orders or others, with a fit for each fold. More states are kept only for a gain beyond chance.
/// Throws std::invalid_argument if some training set is too small.
[[nodiscard]] FoldedPsid best_orders(FoldedPsid usual, const Folds& folds);

/// Adds each decoder's cross-validated and training R2 to the report of a validated model. If `nonlinear`, it
/// also adds chains over cells of z where the folds show a gain. `by_fold` are the same kind of model, each
/// fitted without its fold. Their orders and blend were chosen on all folds, so the R2 is a little high.
[[nodiscard]] Model with_scores(ModelData model, const Fit& all, const std::vector<Model>& by_fold,
                                const Folds& folds, bool nonlinear);

}  // namespace psidx
