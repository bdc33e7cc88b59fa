// The sequence of a fit. A step that is given the training data may run a pass over it; between passes there
// is only a small dense problem.
#include "fit/fit.hpp"

#include "base/threads.hpp"
#include "fit/assemble.hpp"
#include "fit/initial_state.hpp"
#include "fit/input_path.hpp"
#include "fit/missing.hpp"
#include "fit/plant.hpp"
#include "fit/report.hpp"
#include "fit/stable.hpp"
#include "fit/warnings.hpp"

namespace psidx {

Model fit(const Training& training) {
  validate(training);
  const SharedProducts threads(training.options.execution.threads);

  // A pass: means, gaps, the channels in use, and the products of their Hankel matrices.
  const Shared<Hankel> hankel = sum_lags(training, survey(training));
  const Fitted fitted = fit_from_sums(training, hankel);
  return with_scores_of_y(training, stabilised_if_asked(training, fitted, reported_model(training, fitted)));
}

Fitted fit_from_sums(const Training& training, const Shared<Hankel>& hankel) {
  // PSID: the dynamics, and their Kalman predictor.
  const Orders orders = checked_orders(training, hankel->data.shape, hankel->sums.count);
  Shared<Projected> past = project(training, hankel);               // Zf / Yp and Yf / Yp
  const Identified identified = identify(training, *past, orders);  // A, Cy, Q, R and S
  Forward forward{orders, std::move(past), solve_gain(identified, *hankel, Direction::forward)};  // K

  // None of these changes the model of an ordinary recording.
  forward = refit_with_holes_filled(training, std::move(forward));
  forward = choose_initial_state(training, std::move(forward));
  forward = refit_for_inputs(training, std::move(forward));  // only as the options n_pre, focus and n3 ask

  // Filtering and smoothing: a pass for Cz and CzKf; the backward model; a pass for M and W.
  Fitted fitted(forward);
  if (training.has_z()) {
    fitted.filter = read_out_filter(training, forward);
    if (training.has_backward())
      fitted.backward =
          fit_backward(training, forward, *fitted.filter, *project_backward(training, *forward.past));
    fitted.smoothers = read_out_smoothers(training, forward, *fitted.filter, fitted.backward);
  }
  return fitted;
}

steps::Identification identify_only(const Training& training) {
  validate(training);
  const SharedProducts threads(training.options.execution.threads);

  const Shared<Hankel> hankel = sum_lags(training, survey(training));
  const Orders orders = checked_orders(training, hankel->data.shape, hankel->sums.count);
  const Forward first = identify_forward(training, project(training, hankel), orders);
  const Fitted fitted(
      refit_for_inputs(training, choose_initial_state(training, refit_with_holes_filled(training, first))));

  const StateSpace s = assemble(training, fitted).forward;
  return {s.A, s.B, s.Cy, s.Dy, s.Q, s.R, s.S, gather_warnings(training, fitted)};
}

Model fit(const Signal& y, const Signal& z, const FitOptions& options, const Signal& u) {
  const Recording recording{y, z, u};
  return fit(training_on(recording, local_runner(recording, options.execution), options));
}

steps::Identification steps::identify(const Signal& y, const Signal& z, const FitOptions& options,
                                      const Signal& u) {
  const Recording recording{y, z, u};
  FitOptions forward_only = options;
  forward_only.backward = Backward::none;
  return identify_only(training_on(recording, local_runner(recording, options.execution), forward_only));
}

}  // namespace psidx
