// A fit in progress, and the stages that fit/fit.cpp takes it through.
#pragma once

#include <exception>

#include "psid/features.hpp"
#include "psid/identify.hpp"

namespace psidx {

struct Fit : Training {
  using Training::Training;
  Fit(Training training) : Training(std::move(training)) {}

  Shared<Hankel> hankel;
  Index nx = 0, n1 = 0;
  Route route;
  Shared<Projection> projection;  // only until the dynamics are settled, since it is large
  Dynamics forward;
  bool refined = false;          // for simulation
  bool start_is_costly = false;  // from x = 0
  Mat windows_readout;           // [Cz Dz]' from the windows' states, if the options ask for that

  /// The filter. gamma_kf estimates [Cz; Cz A; ..] Kf over filter_horizon samples.
  Recursions recursions;  // of the forward model, scanned
  Features features;      // of its states
  Mat state_lags;  // C(b) of passes/gram.hpp, side by side; empty if the residual's sums cannot come from
                   // them
  FilterReadout filter;
  Mat gamma_kf;
  Features with_leads;  // if filter_horizon is above 1

  /// The smoothers.
  Route backward_route;
  Index damped_units = 0;
  Dynamics backward;              // with no predictor if there is no backward model
  Features smoother_features;     // of [x, lambda, backward x, backward lambda]
  Mat M, W;                       // W has no columns without a backward model
  Mat backward_start;             // as in Recursions
  FilterReadout backward_filter;  // the paper's smoother adds this to the filter
  Vec r2_smooth, r2_forward_backward;

  Warnings warnings;           // of the orders and of the initial state
  std::exception_ptr refusal;  // why a member of a batch went no further

  [[nodiscard]] const Hankel& data() const { return *hankel; }
  [[nodiscard]] const Predictor& predictor() const { return *forward.predictor; }
  [[nodiscard]] bool has_filter() const { return filter.Cz.size() > 0; }
  /// Whether y was taken as free of noise.
  [[nodiscard]] bool is_exact() const { return forward.assumed_noise > 0; }
};

// horizon.cpp

struct Memory {
  Index horizon = kUsualHorizon;  // twice the lags that matter to y or z
  Index delay = 0;                // about twice the lag of y, before or after, that tells most of z
};
/// It takes a pass over a bounded excerpt, unless the data are too few for more than the usual horizon.
[[nodiscard]] Memory measure_memory(const Fit& fit, bool with_delay);

// refit.cpp: the same orders from other sums.

/// Enough to show whether the singular values drop after the last state.
constexpr Index kSpareSingularValues = 4;

/// Projects these sums by the fit's route, with this ridge.
void project_again(Fit& fit, Shared<Hankel> hankel, double ridge);
/// Two-stage PSID on the fit's projection, and the Kalman gain.
[[nodiscard]] Dynamics identify_forward(const Fit& fit, double assumed_noise = 0);
/// Imputes y's holes from the model for a better one, if the windows have any.
void refit_with_holes_imputed(Fit& fit);
/// The same for many models: the holes are imputed once, from a model of y alone, which also imputes them for
/// every read-out.
[[nodiscard]] Shared<Hankel> with_holes_imputed_for_all(Fit fit);

// initial_state.cpp

/// Follows FitOptions::initial_state. An ordinary recording's model stays as it is, with no pass run.
void choose_initial_state(Fit& fit);
/// Gives P0 to the dynamics of either direction.
void estimate_initial_state(Fit& fit, Direction direction);
/// Gives the fit other dynamics, which estimate the initial state if its own did.
void replace_dynamics(Fit& fit, Dynamics dynamics);
[[nodiscard]] bool zero_start_is_costly(const Fit& fit);
/// Whether a finished fit starts from x = 0, at a cost to its predictor or to its filters.
[[nodiscard]] bool suffers_from_zero_start(const Fit& fit);

// features.cpp: running the fit's models over its training data.

/// The forward predictor, with y's holes imputed.
[[nodiscard]] Recursions forward_recursions(const Fit& fit);
/// The features of these recursions' states, with this many later samples of u and z. A batch runs the
/// request itself, and sum_features() does both halves.
[[nodiscard]] GramRequest features_request(const Fit& fit, Recursions recursions, Index leads = 0);
[[nodiscard]] Features features_from(const Fit& fit, const GramRequest& request, GramSums sums);
[[nodiscard]] Features sum_features(const Fit& fit, Recursions recursions, Index leads = 0);
/// The forward model's features as a causal decoder has them, with no help from later samples.
[[nodiscard]] Features causal_features(const Fit& fit, Given given);

// readouts.cpp

/// [Cz Dz]' from the windows' states, with no pass. The filter uses the predictor's states, which is better.
[[nodiscard]] Mat cz_from_windows(const Fit& fit);
/// z on the predictor's states and innovations.
[[nodiscard]] GramRequest filter_request(const Fit& fit);
void regress_filter(Fit& fit, const GramRequest& request, GramSums sums);
/// Identification and the Riccati equation again, with time reversed, for what the filter leaves of z.
void identify_backward(Fit& fit, const Projection& reversed);
/// What the filter leaves, on both predictors' states and their adjoints.
[[nodiscard]] GramRequest smoothers_request(const Fit& fit);
void regress_smoothers(Fit& fit, const GramRequest& request, GramSums sums);
/// Sets M and W from what the filter leaves, and returns what they leave of that.
Mat regress_fused(Fit& fit, const Mat& residual);
/// By channel of y: what the backward model adds to R's diagonal, so that rare units get little gain.
[[nodiscard]] Vec backward_damping(const Fit& fit);

/// Whether the read-outs have seen few ends of trials, and so have not learned what to do there.
[[nodiscard]] bool has_long_trials(const Fit& fit);
/// Recursions::backward_start, from features that begin with the forward states, and have the backward ones
/// here.
[[nodiscard]] Mat regress_backward_start(const Features& features, const Predictor& forward, Index first,
                                         Index count);

/// With more states, x[k+1] = A x[k] + B u[k], of these sizes. They have no noise, and do not show in y.
[[nodiscard]] Dynamics with_input_states(Dynamics dynamics, const Mat& A, const Mat& B, const Vec& sizes);

// filter_gain.cpp

struct FilterGain {
  Mat Kf;
  std::string refusal;  // why there is none
};

[[nodiscard]] FilterGain solve_filter_gain(const Fit& fit);

// stable.cpp

struct Stabilised {
  Predictor predictor;   // in innovation form: Q = K Se K', S = K Se and R = Se
  double radius;         // of A
  double shrinkage = 0;  // the states' sums were multiplied by 1 + this
};

/// The features begin with the predictor's states. `unseen`, unless empty, is a covariance of y that they
/// lack.
[[nodiscard]] Stabilised stabilise(const Features& features, const Predictor& predictor, const Mat& unseen);

}  // namespace psidx
