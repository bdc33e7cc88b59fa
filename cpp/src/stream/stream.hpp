// What a Stream holds: the time-varying Kalman filter, which on complete data is the steady-state one.
// With a lag, its states are the model's and then those of model/fixed_lag.hpp.
#pragma once

#include "kalman/errors.hpp"
#include "kalman/likelihood.hpp"
#include "model/fixed_lag.hpp"
#include "psidx/online.hpp"

namespace psidx {

/// A stream's error bars, its innovation and how surprising that is. Only the constructor allocates.
class StreamErrors {
 public:
  /// The model's data and the predictor must outlive this.
  StreamErrors(const Model& model, const FixedLag& lagged, const TrainingSums& sums);
  StreamErrors(const StreamErrors&) = delete;
  StreamErrors& operator=(const StreamErrors&) = delete;

  /// For a filter that has just been reset, to a state that is `known` or not.
  void reset(const KalmanFilter& filter, bool known);
  /// `sample` is [y; u], centred and with NaN where y is missing.
  void after_update(const GapFilter& filter, const Element& e, const double* sample);
  void after_prediction(const KalmanFilter& filter);

  [[nodiscard]] static Index width(const Model& model) { return 2 * model.nz() + model.ny() + 1; }

  Vec values;      // filtered_std, predicted_std, the innovation and its NIS
  Vec deviations;  // of the filtered estimate and then of any at a lag
  StartError start;

 private:
  const Indices& channels_;
  const System& system_;  // without a lag's states
  Index nz_;
  bool settled_ = false, as_before_ = false;
  Mat Sp_;  // empty if the filter estimates the first state
  ErrorReadout updated_, predicted_;
  SampleErrors of_updated_, of_predicted_;
  std::optional<InnovationDensity> density_;  // absent where given parameters make Se singular
  Vec innovation_;
};

struct Stream::State {
  /// One of the three estimates of z: a linear read-out, then its map, then its blend with the chains'
  /// estimate.
  struct Estimate {
    Mat coefficients;
    StaticMap map;
    CellBlend blend;
    Vec value = {};
  };

  State(const Model& of, const StreamOptions& with);

  /// Sets those of the three that there are samples for.
  void read_out(const double* u_next);
  /// The estimate is of the sample `back` before the last, or of the next for -1. With errors, a blend sets
  /// its `deviations` too.
  void read_out(Estimate& estimate, const Vec& inputs, Index back, double* deviations);
  /// Moves the drift toward the sample in `now`, which has had it taken off.
  void follow_mean();
  /// Of StreamErrors::values.
  [[nodiscard]] View error_values(Index first, Index count) const;

  Model model;
  StreamOptions options;
  std::optional<Cleaner> cleaner;
  Vec cleaned;  // all of y
  FixedLag lagged;
  GapFilter filter;
  Vec centre, z_mean;
  Vec now, next;  // [y, u, x] at this sample, and [u, x] at the next
  Estimate filtered, predicted, smoothed;
  Vec smoothed_std;
  Mat map_scratch;

  std::vector<ChainFilter> chains;
  std::vector<Mat> next_moments;
  Vec cell_sums;
  Index samples = 0;
  Vec drift, usual;   // of y's channels in use: how far the mean has moved, and the centred mean in training
  double weight = 0;  // of a new sample in the drift
  std::optional<StreamErrors> errors;
};

/// Steps through the rows of y and u, which are contiguous. It gives the filtered, the predicted and the
/// smoothed estimates; and, if errors were asked for, smoothed_std() beside StreamErrors::values. `u_next` is
/// the input after the last row, or empty. A refusal leaves the stream as it was before the first row.
[[nodiscard]] std::array<Matrix, 4> step_rows(Stream& stream, View y, View u, View u_next);

}  // namespace psidx
