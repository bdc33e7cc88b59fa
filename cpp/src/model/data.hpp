// What a Model holds.
#pragma once

#include "psidx/fit.hpp"
#include "steps/recursion.hpp"

namespace psidx {

struct ModelData {
  StateSpace forward, backward;
  Backward trained_on = Backward::none;
  Mat forward_P0, backward_P0;  // as in Predictor
  Indices channels;             // of y, that the decoders read; the gains are zero on the rest
  Matrix y_mean, z_mean, u_mean;
  /// z[k|N] = z[k|k] + M lambda + W [1, y, u, x, lambda, backward x, backward lambda].
  Mat M, W;  // W has no columns without a backward model
  Matrix Kf;
  std::string Kf_refusal;  // empty if Kf is known
  std::vector<std::string> y_names, z_names, u_names;
  std::string notes;  // the Python layer's, as JSON
  Report report;

  // Derived by validated(), and not saved.
  std::shared_ptr<const Recursion> forward_recursion, backward_recursion;
};

/// Checks every shape and value, since the data may come from a file, and derives the recursions.
[[nodiscard]] Model validated(ModelData data);

void records(Archive& archive, ModelData& data);

/// Sets Sy and Gy from the predictor form. An unstable A has no stationary state, so `states`, a covariance
/// seen in data, stands in.
void set_covariances(StateSpace& s, In states);

/// Coefficients on all of y and on u, as a matrix that multiplies rows of [y's channels in use, u].
[[nodiscard]] Mat on_samples(const ModelData& data, In on_y, In on_u);

}  // namespace psidx
