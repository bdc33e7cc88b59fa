// The one sequence of a fit. `fit` is a batch of one; `select`, `cross_validate` and `tune` are larger
// batches.
#pragma once

#include "base/interrupt.hpp"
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

/// Runs a step unless the fit has been refused, and notes if this one is.
void attempt(Fit& fit, const std::function<void(Fit&)>& step);
/// The message of a fit's refusal.
[[nodiscard]] std::string refusal_of(const Fit& fit);

/// psidx::fit and steps::identify, for any runner.
[[nodiscard]] Model fit(const Runner& run, const FitOptions& options);
[[nodiscard]] steps::Identification identify_only(const Runner& run, FitOptions options);

}  // namespace psidx
