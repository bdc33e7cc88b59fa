// The one sequence of a fit. `fit` is a batch of one; `select`, `cross_validate` and `tune` are larger
// batches.
#pragma once

#include "base/interrupt.hpp"
#include "model/model.hpp"
#include "psid/stages.hpp"
#include "psidx/steps.hpp"

namespace psidx {

/// How far to go.
enum class Goal { dynamics, filter, smoother };

/// The members must share their folds and their runner. Neighbours with the same training set and horizon
/// share their sums and, with the same ridge too, their projection and its singular vectors; so put the
/// largest order first. A member that comes with its sums keeps them. One that cannot be fitted is left with
/// its refusal.
void fit_batch(std::vector<Fit>& batch, Goal goal, Progress* progress = nullptr);

/// A batch of one, whose refusal is thrown.
[[nodiscard]] Fit fitted(Fit fit, Goal goal);

/// The fit's first pass and all that follows from it alone: the repairs, the horizon and the lagged sums. The
/// options then have a horizon, and ask for no more repairs. A search does not have its `own_orders` yet.
void sum_windows(Fit& fit, bool own_orders = true);

/// Runs a step unless the fit has been refused, and notes if this one is.
void attempt(Fit& fit, const std::function<void(Fit&)>& step);
/// The message of a fit's refusal.
[[nodiscard]] std::string refusal_of(const Fit& fit);

/// psidx::fit and steps::identify, for any runner.
[[nodiscard]] Model fit(const Runner& run, const FitOptions& options);
[[nodiscard]] steps::Identification identify_only(const Runner& run, FitOptions options);

// assemble.cpp: from what a fit learned on the channels in use, to a model of all the recording's channels.

/// With the decoders that the fit has, but no report, and no Kf.
[[nodiscard]] ModelData assemble(const Fit& fit);

/// The plain model, with Kf, its report and its training sums.
[[nodiscard]] Model reported_model(const Fit& fit);

/// A stable model with `psid` inside it. The dynamics and the read-out are of the channels in use. It has
/// psid's report, but for the figures of the dynamics.
[[nodiscard]] ModelData stable_model(const Model& psid, const Fit& fit, const Stabilised& dynamics,
                                     const FilterReadout& readout);

/// The stable model around `psid`, if the options ask for a stable A. Otherwise `psid` itself, with the
/// stable form for its forecasts and gaps if its A is unstable though nothing grows.
[[nodiscard]] Model stabilised(const Fit& fit, const Model& psid);

/// A decoder's request for some of the recording's trials, with y and the truth as the repairs leave them.
[[nodiscard]] EstimatesRequest scoring(const Training& training, const Model& model, Decoder decoder,
                                       const Slices& trials, Index steps = 1);
/// Each of kDecodersOfZ on these trials, in one read. If `steady`, the steady rows are scored too.
[[nodiscard]] std::vector<EstimateSums> scores_of_z(const Training& training, const Model& model,
                                                    const Slices& trials, bool steady);
/// TrainingSums::steady_errors, from such scores.
[[nodiscard]] Mat steady_errors(const std::vector<EstimateSums>& scores);

/// With one more warning in its report.
template <class... Parts>
[[nodiscard]] ModelData warned(ModelData model, const char* code, const Parts&... parts) {
  add_warnings(model.report, {{code}, {text(parts...)}});
  return model;
}

/// With the runner's reads so far in its report. The data must have been validated.
[[nodiscard]] Model with_reads(ModelData model, const Runner& run);

/// What psidx::fit gives.
[[nodiscard]] Model finished_model(const Fit& fit);

// warnings.cpp: stages record what they did, and the words are there.

/// In the order of the fit's stages.
[[nodiscard]] Warnings gather_warnings(const Fit& fit);

/// Those too short for one window.
[[nodiscard]] Indices short_trials(const Fit& fit);

// one_read.cpp

/// The runner with a summary for this many folds, where that pays for fits with these options. A search does
/// not have its orders yet, and says so by nx = 0.
[[nodiscard]] Runner summarised_for(const Runner& run, const FitOptions& options, Index folds);

// repairs.cpp

/// Tells from a recording's statistics whether a fit will try a gate, or weighing the channels equally.
[[nodiscard]] std::function<bool(const Statistics&)> tries_repairs(const Recording& recording,
                                                                   const FitOptions& options);

/// Decides on the fit's repairs, and leaves the first pass that of the repaired data.
void repair(Fit& fit, FirstPass& pass, bool own_orders);

}  // namespace psidx
