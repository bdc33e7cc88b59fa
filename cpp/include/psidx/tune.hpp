// The best decoder of a recording, with nothing to choose.
#pragma once

#include "psidx/model.hpp"
#include "psidx/signal.hpp"

namespace psidx {

struct TuneOptions {
  /// Blend in hidden Markov models over cells of z, if the folds show a clear gain. The decoders of z are
  /// then no linear systems, and `forward` is their linear part.
  bool nonlinear = true;
  Execution execution;
  std::optional<double> dt;  // as in FitOptions
  bool repair = true;        // likewise
};

/// Blends PSID with shrunken regressions on a long past, by their held-out errors in four folds. The result
/// is again a state-space model, and its A is stable. Read dynamics from its psid(), since its own A has the
/// poles of those regressions mixed in.
///
/// With too little data for folds it gives a plain stable fit, and the report says so.
/// @throws std::invalid_argument as `fit` does, and if z is absent.
[[nodiscard]] PSIDX_API Model tune(const Signal& y, const Signal& z, const TuneOptions& options = {},
                                   const Signal& u = {});

}  // namespace psidx
