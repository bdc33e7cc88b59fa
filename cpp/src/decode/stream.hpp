// What a Stream holds: the time-varying Kalman filter, which on complete data is the steady-state one.
#pragma once

#include "psidx/online.hpp"
#include "steps/kalman_missing.hpp"
#include "steps/static_map.hpp"

namespace psidx {

struct Stream::State {
  explicit State(const Model& of);

  /// out = coefficients values + z_mean, and then through the map if there is one
  void read_out(const Mat& coefficients, const StaticMap& map, const Vec& values, Vec& out);
  void predict_z(const double* u_next);

  Model model;
  GapFilter filter;
  Vec centre, z_mean;
  Vec now, next;  // [y, u, x] at this sample, and [u, x] at the next
  Mat to_filtered, to_predicted;
  StaticMap filter_map, predict_map;
  Mat map_scratch;
  Vec filtered, predicted;
  Index samples = 0;
};

/// Steps through the rows of y and u, which are contiguous, and gives the filtered and the predicted
/// estimates. `u_next` is the input after the last row, or empty. A refusal leaves the stream as it was
/// before the first row.
[[nodiscard]] std::pair<Matrix, Matrix> step_rows(Stream& stream, View y, View u, View u_next);

}  // namespace psidx
