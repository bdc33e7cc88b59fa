// A path from u to z that y does not see: the additional steps of IPSID (Vahidi, Sani and Shanechi, 2024).
//
// Stage 1 would take that path's modes for the system's. So z is regressed on a predictor's states and on a
// long past of u together, which splits it into the states' share and the path's.
//
//   n_pre   stage 1 runs on the share of a model of y alone, with this many states
//   n3      this many states model the path. Only u drives them, and they do not show in y.
#pragma once

#include "fit/dynamics.hpp"

namespace psidx {

/// Follows the options n_pre, focus and n3, in that order. By default the model comes back as it is. The
/// orders' nx grows by n3.
[[nodiscard]] Forward refit_for_inputs(const Training& training, Forward forward);

/// With more states, x[k+1] = A x[k] + B u[k], of these sizes. They have no noise, and do not show in y.
[[nodiscard]] Dynamics with_input_states(Dynamics dynamics, const Mat& A, const Mat& B, const Vec& sizes);

}  // namespace psidx
