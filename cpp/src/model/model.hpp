// What a Model holds.
#pragma once

#include "base/errors.hpp"
#include "passes/estimates.hpp"
#include "psidx/fit.hpp"

namespace psidx {

constexpr std::pair<const char*, Matrix StateSpace::*> kStateSpaceMatrices[] = {
    {"A", &StateSpace::A},   {"B", &StateSpace::B},   {"Cy", &StateSpace::Cy}, {"Dy", &StateSpace::Dy},
    {"Cz", &StateSpace::Cz}, {"Dz", &StateSpace::Dz}, {"K", &StateSpace::K},   {"CzKf", &StateSpace::CzKf},
    {"Q", &StateSpace::Q},   {"R", &StateSpace::R},   {"S", &StateSpace::S},   {"Se", &StateSpace::Se},
    {"Sy", &StateSpace::Sy}, {"Gy", &StateSpace::Gy}};

enum class Kind {
  given,   // by its parameters
  plain,   // PSID, as in the paper
  stable,  // a stable A for the F and K of the plain model inside, which also reads z out
  tuned,   // the plain model inside, blended with regressions on a long past
};

struct Moments {
  Vec mean;
  Mat covariance;

  [[nodiscard]] Moments of(const Indices& channels) const {
    return {mean(channels), pick(covariance, channels, channels)};
  }
};

/// What a fit keeps of its training data: enough for P, for error bars, and to tell when y has changed. They
/// are of y's channels in use, and of all of z's.
struct TrainingSums {
  /// Mean products over the `count` samples that have z: of r and mu as in model/noise.hpp, and of x[k|k-1].
  double count = 0;
  Mat rr, r_mu, mu_mu, Sp;
  Mat Se;     // the innovations' covariance, as measured
  Moments y;  // less the model's y_mean
  Vec z_variance;
  Mat M;  // the regression of z[k] - z[k|k] on this model's own lambda[k]
  /// Of the innovations over a part of the data, as in passes/innovations.hpp; NaN where unknown.
  Vec whiteness, squared_correlation;
  /// Where trials' starts or gaps swell the training errors: the error variances of kDecodersOfZ on the other
  /// rows, one decoder in each row. Otherwise empty.
  Mat steady_errors;
  bool zero_start = false;  // smoothed states take a trial's start as zero, and do not estimate it
  /// Options that the report does not show, for a refit.
  bool standardized = false;
  std::optional<Index> n1, filter_horizon;
};

/// What a tuned model adds. Its own matrices give its predictor and its filter. With PSID's estimates less
/// their mean, its smoother is
///
///   z_mean + offset + filter_share (PSID's filter) + smoother_share (PSID's smoother) + past + future
struct Blend {
  double filter_share = 0, smoother_share = 0;
  /// Systems of tune/bank.hpp, driven by [y's channels in use, u] less their means.
  System past, future;
  Vec offset;
  Cells cells;  // of a nonlinear model; they read [y's channels in use, u] less their means
  /// From an earlier release: each decoder's estimate then goes through its map, if it has one.
  StaticMap predict_map, filter_map, smooth_map;

  // Derived by validated(), and not saved: PSID's two predictors, with those two systems beside them.
  std::shared_ptr<const Predictor> forward, backward;
};

struct KeptErrorCovariance;

struct ModelData {
  Kind kind = Kind::plain;
  StateSpace forward, backward;
  Backward trained_on = Backward::none;
  Mat forward_P0, backward_P0;  // as in Predictor
  Indices channels;             // of y, that the decoders read; the gains are zero on the rest
  Matrix y_mean, z_mean, u_mean;
  /// z[k|N] = z[k|k] + M lambda + W [1, y, u, x, lambda, backward x, backward lambda].
  Mat M, W;              // W has no columns without a backward model
  Mat backward_start;    // as in Recursions
  CleaningPtr cleaning;  // of y
  /// Where A is unstable though nothing grows: the stable form, for forecasts and gaps. It has the same F and
  /// K.
  std::optional<StateSpace> stable;
  std::string filter_refusal;  // unless empty, why this model can only predict
  std::string plant_refusal;   // unless empty, why A, B, Cy and Dy are not those of the plant
  Matrix Kf;
  std::string Kf_refusal;  // empty if Kf is known
  std::vector<std::string> y_names, z_names, u_names;
  std::string notes;  // the Python layer's, as JSON
  Report report;
  std::optional<double> dt;
  std::optional<TrainingSums> sums;  // absent for given parameters, and from an earlier release
  Indices dead;  // channels in use that a recalibration found dead; they are read as missing

  /// The plain model inside a stable or a tuned one, which has no backward model, M or W of its own.
  std::optional<Model> psid;
  Blend blend;  // of a tuned model

  // Derived by validated(), and not saved. They are of the channels in use.
  std::shared_ptr<const Predictor> forward_predictor, backward_predictor;
  std::shared_ptr<const Predictor>
      gap_predictor;  // of the stable form if there is one, and otherwise the forward one
  std::shared_ptr<KeptErrorCovariance> kept_P;

  /// The model whose matrices filter and smooth z.
  [[nodiscard]] const ModelData& reader_of_z() const { return kind == Kind::stable ? psid->data() : *this; }
};

/// Checks every shape and value, since the data may come from a file, and derives the predictors.
[[nodiscard]] Model validated(ModelData data);

/// Refuses a sampling interval that is not positive and finite.
void require_dt(std::optional<double> dt);

void add_warnings(Report& report, const Warnings& warnings);
void drop_warnings(Report& report, const std::string& code);

/// Copies with one thing changed.
[[nodiscard]] Model with_notes(const Model& model, std::string notes);
[[nodiscard]] Model with_initial_covariance(const Model& model, View P0);

/// A, B, Cy, Dy, Q, R and S, for these channels of y.
[[nodiscard]] System system_of(const StateSpace& s, const Indices& channels);

/// Sets Sy and Gy from the predictor form. An unstable A has no stationary state, so `states`, a covariance
/// seen in data, stands in.
void set_covariances(StateSpace& s, In states);

/// Says that `wanted` needs a refit.
[[noreturn]] void refuse_without_sums(const char* wanted);

/// A fitted model's own, or those that given parameters imply.
/// @throws std::invalid_argument for a model from an earlier release.
[[nodiscard]] TrainingSums sums_of(const ModelData& model, const char* wanted);

}  // namespace psidx
