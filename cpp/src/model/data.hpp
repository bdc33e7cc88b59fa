// What a Model holds.
#pragma once

#include <memory>

#include "model/blend.hpp"
#include "model/noise.hpp"
#include "model/sums.hpp"
#include "psidx/fit.hpp"
#include "steps/kalman_steady.hpp"

namespace psidx {

constexpr std::pair<const char*, Matrix StateSpace::*> kStateSpaceMatrices[] = {
    {"A", &StateSpace::A},   {"B", &StateSpace::B},   {"Cy", &StateSpace::Cy}, {"Dy", &StateSpace::Dy},
    {"Cz", &StateSpace::Cz}, {"Dz", &StateSpace::Dz}, {"K", &StateSpace::K},   {"CzKf", &StateSpace::CzKf},
    {"Q", &StateSpace::Q},   {"R", &StateSpace::R},   {"S", &StateSpace::S},   {"Se", &StateSpace::Se},
    {"Sy", &StateSpace::Sy}, {"Gy", &StateSpace::Gy}};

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
  std::optional<double> dt;
  std::optional<TrainingSums> sums;  // absent for given parameters, and from an earlier release
  Indices dead;  // channels in use that a recalibration found dead; they are read as missing

  /// A stable or a tuned model has the plain one inside it, and no backward model, M or W of its own. A
  /// stable model has that one's F and K, and so its states, and reads z out as it does.
  std::optional<Model> psid;
  std::optional<Blend> blend;  // of a tuned model

  // Derived by validated(), and not saved. They are of the channels in use.
  std::shared_ptr<const Predictor> forward_predictor, backward_predictor;
  std::shared_ptr<KeptErrorCovariance> kept_P;

  [[nodiscard]] bool is_given() const { return report.samples == 0; }
};

/// Checks every shape and value, since the data may come from a file, and derives the predictors.
[[nodiscard]] Model validated(ModelData data);

/// Refuses a sampling interval that is not positive and finite.
void require_dt(std::optional<double> dt);

/// Copies with one thing changed.
[[nodiscard]] Model with_notes(const Model& model, std::string notes);
[[nodiscard]] Model with_initial_covariance(const Model& model, View P0);

/// A, B, Cy, Dy, Q, R and S, for these channels of y.
[[nodiscard]] System system_of(const StateSpace& s, const Indices& channels);

/// Sets Sy and Gy from the predictor form. An unstable A has no stationary state, so `states`, a covariance
/// seen in data, stands in.
void set_covariances(StateSpace& s, In states);

}  // namespace psidx
