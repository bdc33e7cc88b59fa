// Held-out scores and estimates of every decoder, beside a Wiener filter's.
#pragma once

#include <optional>

#include "psidx/fit.hpp"
#include "psidx/tune.hpp"

namespace psidx {

struct CrossValidateOptions {
  Index folds = 5;
  /// Each fold's model is `fit` with these or, without them, `tune`.
  std::optional<FitOptions> fit;
  TuneOptions tune;
  /// Also score a Wiener filter and smoother, whose lags and penalty are chosen within each training set.
  bool baseline = true;
  /// Keep the held-out estimates of z, which takes memory that grows with the recording.
  bool estimates = true;
  Execution execution;  // in place of theirs
  /// Find the level of chance from this many circular shifts of z against y, or permutations of like trials.
  /// They are decoded by a regression on y's long past and future, and z is held in memory.
  Index shuffles = 0;
  /// Decode again with each channel of y missing.
  bool importance = false;
};

struct CrossValidation {
  struct Decoded {
    /// "predict", "filter", "smooth", "wiener_filter" or "wiener_smooth", of z; or "predict_y".
    std::string name;
    Matrix r2, correlation;  // (folds, channels); NaN where a fold's channel is constant or was not measured
    std::vector<double> pooled_r2, pooled_correlation;  // of all the folds' estimates together
    std::vector<Matrix> estimates;                      // of z, by trial
    /// The rest is of the pooled R2 of z, averaged over channels, and is there only if asked for.
    std::vector<double> chance;  // by shuffle
    std::optional<double> p_value;
    std::vector<double> importance;  // by channel of y: what is lost without it. The baseline has none.
  };
  /// Rows `begin` to `end` of a trial, less the last.
  struct Rows {
    Index trial, begin, end;
  };

  std::vector<std::vector<Rows>> folds;
  std::vector<Model> models;  // by fold, fitted to the others
  std::vector<Decoded> decoders;
};

/// Folds are those of `select`. Each part of a fold is decoded as a trial of its own.
/// @throws std::invalid_argument if some training set cannot be fitted.
[[nodiscard]] PSIDX_API CrossValidation cross_validate(const Signal& y, const Signal& z,
                                                       const CrossValidateOptions& options = {},
                                                       const Signal& u = {});

}  // namespace psidx
