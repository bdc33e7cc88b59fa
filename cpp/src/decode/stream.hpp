// What a Stream holds: the time-varying Kalman filter, which on complete data is the steady-state one.
#pragma once

#include <tuple>

#include "decode/stream_errors.hpp"
#include "psidx/online.hpp"
#include "steps/kalman_missing.hpp"
#include "steps/static_map.hpp"

namespace psidx {

struct Stream::State {
  State(const Model& of, const StreamOptions& with);

  /// out = coefficients values + z_mean, and then through the map if there is one
  void read_out(const Mat& coefficients, const StaticMap& map, const Vec& values, Vec& out);
  void predict_z(const double* u_next);
  /// Takes the drift so far off the sample in `now`, and then moves the drift toward it.
  void follow_mean();
  [[nodiscard]] const StreamErrors& asked_errors() const;

  Model model;
  StreamOptions options;
  GapFilter filter;
  Vec centre, z_mean;
  Vec now, next;  // [y, u, x] at this sample, and [u, x] at the next
  Mat to_filtered, to_predicted;
  StaticMap filter_map, predict_map;
  Mat map_scratch;
  Vec filtered, predicted;
  Index samples = 0;
  Vec drift, usual;   // of y's channels in use: how far the mean has moved, and the centred mean in training
  double weight = 0;  // of a new sample in the drift
  std::optional<StreamErrors> errors;
};

/// Steps through the rows of y and u, which are contiguous. It gives the filtered and the predicted
/// estimates, and StreamErrors::values if those were asked for. `u_next` is the input after the last row, or
/// empty. A refusal leaves the stream as it was before the first row.
[[nodiscard]] std::tuple<Matrix, Matrix, Matrix> step_rows(Stream& stream, View y, View u, View u_next);

}  // namespace psidx
