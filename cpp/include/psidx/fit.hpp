// Preferential subspace identification, with the filter and the smoothers.
#pragma once

#include <optional>

#include "psidx/model.hpp"
#include "psidx/signal.hpp"

namespace psidx {

/// What the backward model is trained on.
enum class Backward { residual, signal, none };
enum class Factorization { automatic, cholesky, qr };
/// Each trial's first state. `automatic` is zero, unless y is so smooth or regular that this would spoil the
/// estimates.
enum class InitialState { automatic, zero, estimated };
/// What A, B, Cy and Dy should do best: predict y one step ahead, or give it from u alone.
enum class Focus { prediction, simulation };

struct FitOptions {
  Index nx = 0;             // states
  std::optional<Index> n1;  // of those, the ones learned from z; unset: as many as possible
  /// Samples of past and of future in a window. Unset, it is 10, or more if the data need that.
  std::optional<Index> horizon;
  std::optional<Index> z_horizon;  // samples of z's future; unset: horizon
  Index filter_horizon = 1;        // above 1, for models with S = 0, it can identify Kf
  double ridge = 0;                // the past's Gram diagonal is multiplied by 1 + ridge
  bool standardize = false;        // weigh channels equally, and not by their units
  Backward backward = Backward::residual;
  Factorization factorization = Factorization::automatic;
  bool remove_y_mean = true, remove_z_mean = true, remove_u_mean = true;
  Execution execution;
  InitialState initial_state = InitialState::automatic;
  /// Make A itself stable, by regressing y on the predicted states again. On complete data the estimates of z
  /// stay as they are. Forecasts and gaps use that form anyway, unless the growth is real.
  bool stable = false;
  std::optional<double> dt;         // seconds between samples; it is only kept with the model
  Focus focus = Focus::prediction;  // simulation needs inputs, and gives a stable A
  /// For a path from u to z that y does not see. With n_pre, a model of y with that many states keeps the
  /// path out of the n1 states. n3 more states, after the nx, model the path itself.
  std::optional<Index> n_pre;
  Index n3 = 0;
  /// Gate far values, standardise and follow drift, where trial fits show a gain. The report lists what was
  /// done.
  bool repair = true;
  /// Whether u[k] may act on y[k]. Unset, it may unless the data show feedback; Dy is otherwise zero.
  std::optional<bool> feedthrough;

  /// Not part of the C++ interface, and may change.
  struct {
    bool cz_from_windows = false;  // regress z on the windows' states, and not on the predictor's
  } detail;
};

/// Learns a model from y, and from z and the known inputs u where they are not empty.
///
/// The signals are read a chunk at a time, several times over; memory does not grow with their length.
/// Anything doubtful is in the report's warnings.
/// @throws std::invalid_argument, naming the cause, for input that cannot be fitted.
[[nodiscard]] PSIDX_API Model fit(const Signal& y, const Signal& z, const FitOptions& options,
                                  const Signal& u = {});

}  // namespace psidx
