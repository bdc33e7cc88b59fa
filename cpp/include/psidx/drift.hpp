// Whether a model still fits a recording of y, and how to carry it over to another day. Neither needs z.
#pragma once

#include "psidx/model.hpp"
#include "psidx/signal.hpp"

namespace psidx {

/// Of the innovations, against the covariance that they had in training. NaN where nothing was measured.
struct FitStatistics {
  double log_likelihood = 0;  // per value measured
  double nis = 0;             // the normalised innovation squared, per value: 1 if the model is right
  /// Chi-squared per degree of freedom of each channel's autocorrelations at lags 1 to 10. It is 1 for white
  /// innovations, and otherwise grows with the recording's length.
  double whiteness = 0;
  double correlation = 0;  // their root mean square beyond chance, which does not
};

struct Check {
  FitStatistics overall, training;
  std::vector<FitStatistics> by_channel, training_by_channel;  // NaN for a channel that is not read
  Matrix autocorrelation;                                      // (lags, ny), from lag 1
  Index samples = 0;

  std::vector<Index> changed;  // channels of y
  bool stale = false;          // the model no longer describes y as it did in training
  std::string verdict;         // a few lines for a person to read
};

/// Runs the predictor over y, with each trial's first state unknown.
/// @throws std::invalid_argument as `decode` does, and for a model that an earlier release fitted.
[[nodiscard]] PSIDX_API Check check(const Model& model, const Signal& y, const Signal& u = {},
                                    const Execution& execution = {});

/// The model for a y whose means, gains and correlations have drifted, while the task has stayed the same.
///
/// The least change that gives y its training statistics again is folded into the matrices. A channel that is
/// now flat or never measured is taken as missing from then on, and the report says so.
/// @throws std::invalid_argument as `check` does, and for too few samples.
[[nodiscard]] PSIDX_API Model recalibrate(const Model& model, const Signal& y,
                                          const Execution& execution = {});

}  // namespace psidx
