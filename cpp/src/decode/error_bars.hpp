// A decoder's errors are a second pass, over the same trials as its estimates.
#pragma once

#include "decode/plan.hpp"
#include "psidx/uncertainty.hpp"

namespace psidx {

/// The decoder as steps/error_bars.hpp needs it, with its error in the steady state.
[[nodiscard]] ErrorReadout error_readout(const Model& model, const TrainingSums& sums, Decoder decoder,
                                         Spread spread = Spread::deviation);

/// The errors of the estimates that plan_decode gave `estimates` for.
[[nodiscard]] ErrorBarsPass plan_error_bars(const Model& model, Decoder decoder,
                                            const EstimatesPass& estimates, Spread spread,
                                            const Execution& execution);

/// Runs both passes on this machine. The first finds whether the second need read y.
void decode_with_errors(EstimatesPass estimates, ErrorBarsPass errors, const Recording& recording,
                        const Execution& execution, const Sink& to_estimates, const Sink& to_errors);

}  // namespace psidx
