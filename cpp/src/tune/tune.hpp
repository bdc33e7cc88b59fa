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
[[nodiscard]] Model tune_fit(Fit& all, bool nonlinear);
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

// orders.cpp

/// Makes the first pass and decides the repairs. It gives the usual orders, with no fits yet.
[[nodiscard]] FoldedPsid usual_psid(Fit& all);
/// With half of the states, and no fits.
[[nodiscard]] FoldedPsid halved(const FoldedPsid& psid);
/// With a fit for each fold. If it `may_change`, other orders are tried, and more states are kept only for a
/// gain beyond chance. Throws std::invalid_argument if some training set is too small.
[[nodiscard]] FoldedPsid with_fits(FoldedPsid psid, const Folds& folds, bool may_change);

// held_out.cpp. The model must have been validated. `by_fold` are of the same kind, each fitted without its
// fold.

/// Each decoder's cross-validated and training R2. The orders and the blend were chosen on all folds, so the
/// first is a little high.
void add_scores(ModelData& model, const Fit& all, const std::vector<Model>& by_fold, const Folds& folds);
/// Chains over cells of z, where the folds show a gain. The model must have its scores.
void add_cells(ModelData& model, const Fit& all, const std::vector<Model>& by_fold, const Folds& folds);

}  // namespace psidx
