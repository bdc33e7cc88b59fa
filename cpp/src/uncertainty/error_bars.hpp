// A decoder's errors are a second pass, over the same trials as its estimates.
#pragma once

#include "kalman/errors.hpp"
#include "model/model.hpp"
#include "psidx/uncertainty.hpp"

namespace psidx {

/// It gives a decoder's errors (kalman/errors.hpp) to the sink. The recursions are an imputation model's
/// alone.
struct ErrorBarsRequest : Request {
  using Result = EstimateSums;
  using Request::Request;

  ErrorReadout readout;
  Index lag = 0;          // as in EstimatesRequest
  CellDecoder cells;      // if there are any, their beliefs give the errors instead
  bool complete = false;  // y is known to have no missing value, and so need not be read

  [[nodiscard]] const char* stage() const override { return "error bars"; }
  [[nodiscard]] Index outputs() const override { return readout.steady.size() / (lag + 1); }
  [[nodiscard]] WorkerPtr worker(const Assignment& assignment) const override;
  auto fields() { return std::tie(readout, lag, cells, complete); }
};

/// The decoder as kalman/errors.hpp needs it, with its error in the steady state.
[[nodiscard]] ErrorReadout error_readout(const Model& model, const TrainingSums& sums, Decoder decoder,
                                         Spread spread = Spread::deviation);

/// The same for a fixed-lag smoother's read-out, with the errors at each of its lags.
[[nodiscard]] ErrorReadout error_readout(const Model& model, const TrainingSums& sums, const Readout& lagged);

/// The errors of the estimates that plan_decode gave `estimates` for.
[[nodiscard]] ErrorBarsRequest plan_error_bars(const Model& model, Decoder decoder,
                                               const EstimatesRequest& estimates, Spread spread,
                                               const Execution& execution);

/// Runs both passes, into their sinks. The first finds whether the second need read y.
void decode_with_errors(const Runner& run, EstimatesRequest estimates, ErrorBarsRequest errors);

}  // namespace psidx
