// A stage that is given a fit may run a pass over its data. Between passes there is only a small dense
// problem.
#include "fit/fit.hpp"

#include <utility>

#include "base/machine.hpp"
#include "inputs/inputs.hpp"
#include "passes/summary.hpp"

namespace psidx {
namespace {

using Members = std::vector<Fit*>;

/// Runs of neighbours that are alike.
std::vector<Members> runs_of(const Members& members, bool (*alike)(const Fit&, const Fit&)) {
  std::vector<Members> runs;
  for (Fit* fit : members) {
    if (runs.empty() || !alike(*runs.back().back(), *fit)) runs.emplace_back();
    runs.back().push_back(fit);
  }
  return runs;
}

bool same_sums(const Fit& a, const Fit& b) {
  return a.left_out == b.left_out && a.options.horizon == b.options.horizon;
}
bool same_ridge(const Fit& a, const Fit& b) { return a.options.ridge == b.options.ridge; }
bool same_route(const Fit& a, const Fit& b) {
  return a.hankel == b.hankel && a.route.ridge == b.route.ridge && a.route.qr == b.route.qr;
}

void attempt_each(const Members& members, const std::function<void(Fit&)>& step) {
  for (Fit* fit : members) attempt(*fit, step);
}

/// A pass: means, gaps, repairs, the channels in use, and the products of their Hankel matrices.
void share_sums(const Members& members) {
  Shared<Hankel> hankel;
  attempt_each(members, [&](Fit& fit) {
    if (fit.hankel) return;
    if (hankel) {
      validate(fit);
    } else {
      sum_windows(fit);
      hankel = members.size() > 1 ? with_holes_imputed_for_all(fit) : fit.hankel;
    }
    fit.hankel = hankel;
  });
}

/// PSID, and its Kalman predictor. `windows` is the factor of a QR pass, which serves every ridge.
void identify_dynamics(const Members& members, bool alone, Shared<WindowFactor>& windows,
                       Progress* progress) {
  Route route;
  Shared<Projection> projection;
  std::optional<Identifier> identifier;
  for (Fit* member : members) {
    attempt(*member, [&](Fit& fit) {
      const Hankel& data = fit.data();
      Orders orders = checked_orders(fit, data.shape, data.sums.count);
      std::tie(fit.nx, fit.n1, fit.warnings) = std::tie(orders.nx, orders.n1, orders.warnings);
      if (!projection) {
        route = first_route(fit.options, data);
        route.windows = windows;
        projection = project(fit, data, Direction::forward, route, size_of(members));  // Zf / Yp and Yf / Yp
        identifier.emplace(*projection, projection->z, data, fit.options, alone ? kSpareSingularValues : 0);
        windows = route.windows;
      }
      fit.route = route;
      fit.projection = projection;
      const Identified identified = identifier->identify(fit.nx, fit.n1);  // A, Cy, Q, R and S
      fit.forward = solve_gain(identified, data, Direction::forward);      // K

      // None of these changes the model of an ordinary recording.
      if (alone) refit_with_holes_imputed(fit);
      choose_initial_state(fit);
      refit_for_inputs(fit);

      fit.start_is_costly = fit.predictor().P0.size() == 0 && zero_start_is_costly(fit);
      if (fit.options.detail.cz_from_windows && fit.has_z()) fit.windows_readout = cz_from_windows(fit);
    });
    member->projection = nullptr;
    if (progress) progress->advance();
  }
}

/// The same with time reversed, by the same route.
void identify_backward_models(const Members& members) {
  Route route;
  Shared<Projection> reversed;
  attempt_each(members, [&](Fit& fit) {
    if (!fit.has_backward()) return;
    if (!reversed) {
      route = fit.route;
      route.deficient = false;
      reversed = project(fit, fit.data(), Direction::backward, route, size_of(members));
    }
    fit.backward_route = route;
    identify_backward(fit, *reversed);
  });
}

/// A pass: one read of each fold runs every member's models, and sums what their read-outs are regressed on.
void read_out(const Members& members, Goal goal, GramRequest (*request_of)(const Fit&),
              void (*regress)(Fit&, const GramRequest&, GramSums)) {
  Pass requests;
  Indices left_out;
  attempt_each(members, [&](Fit& fit) {
    const auto request = shared(request_of(fit));
    fit.run.require_served(*request);  // a member that it cannot serve is refused alone
    Recursions& r = requests.emplace_back(request)->recursions;
    r.adjoints_later = goal == Goal::smoother;
    if (r.imputation && !r.imputation.imputed)
      r.imputation.imputed = std::make_shared<ImputedValues>(size_of(members));
    left_out.push_back(fit.left_out);
  });
  Results sums = members[0]->folds->run(members[0]->run, requests, left_out);
  std::size_t k = 0;
  attempt_each(members, [&](Fit& fit) {
    const ResultPtr own = std::move(sums[k]);
    regress(fit, static_cast<const GramRequest&>(*requests[k++]), std::move(value_of<GramSums>(own)));
  });
}

/// That a filter magnifies the transient from x = 0 shows only once it is there, so the fit starts again.
void estimate_start_after_all(Fit& fit, Goal goal) {
  if (fit.options.initial_state != InitialState::automatic || !suffers_from_zero_start(fit)) return;
  Fit again = Training(fit);
  again.hankel = fit.hankel;
  again.start_is_costly = true;
  fit = fitted(std::move(again), goal);
}

}  // namespace

void fit_batch(std::vector<Fit>& batch, Goal goal, Progress* progress) {
  const SharedProducts threads(batch[0].run.execution().threads);
  Members all;
  for (Fit& fit : batch) all.push_back(&fit);

  for (const Members& sharing : runs_of(all, same_sums)) {
    share_sums(sharing);
    Shared<WindowFactor> windows;
    for (const Members& members : runs_of(sharing, same_ridge))
      identify_dynamics(members, sharing.size() == 1, windows, progress);
  }
  if (goal != Goal::dynamics && batch[0].has_z())
    read_out(all, goal, filter_request, regress_filter);  // Cz and CzKf
  if (goal == Goal::smoother && batch[0].has_z()) {
    for (const Members& members : runs_of(all, same_route)) identify_backward_models(members);
    read_out(all, goal, smoothers_request, regress_smoothers);  // M and W
  }
  attempt_each(all, [&](Fit& fit) { estimate_start_after_all(fit, goal); });
}

void sum_windows(Fit& fit, bool own_orders) {
  validate(fit);
  FirstPass pass = first_pass(fit);
  if (std::exchange(fit.options.repair, false)) repair(fit, pass, own_orders);
  fit.hankel = sum_lags(fit, std::move(pass));
  if (fit.options.horizon) return;
  fit.options.horizon = measure_memory(fit, false).horizon;
  if (fit.options.horizon != kUsualHorizon) fit.hankel = sum_lags(fit, first_pass(fit));
}

void attempt(Fit& fit, const std::function<void(Fit&)>& step) {
  try {
    if (!fit.refusal) step(fit);
  } catch (const BadSamples&) {
    throw;
  } catch (const std::invalid_argument&) {
    fit.refusal = std::current_exception();
  }
}

std::string refusal_of(const Fit& fit) {
  try {
    if (fit.refusal) std::rethrow_exception(fit.refusal);
    return "";
  } catch (const std::invalid_argument& error) {
    return error.what();
  }
}

Fit fitted(Fit fit, Goal goal) {
  std::vector<Fit> batch;
  batch.push_back(std::move(fit));
  fit_batch(batch, goal);
  if (batch[0].refusal) std::rethrow_exception(batch[0].refusal);
  return std::move(batch[0]);
}

Model fit(const Runner& run, const FitOptions& asked) {
  FitOptions options = asked;
  options.dt = dt_with(run.summary(), asked.dt);
  validate(Training(run, options));
  return finished_model(fitted({summarised_for(run, options, 1), options}, Goal::smoother));
}

steps::Identification identify_only(const Runner& run, FitOptions options) {
  options.backward = Backward::none;
  options.repair = false;
  const Fit fit = fitted({run, options}, Goal::dynamics);
  const StateSpace s = assemble(fit).forward;
  const Warnings warnings = gather_warnings(fit);
  return {s.A, s.B, s.Cy, s.Dy, s.Q, s.R, s.S, warnings.texts, warnings.codes};
}

Model fit(const Signal& y, const Signal& z, const FitOptions& options, const Signal& u) {
  return fit(Runner({y, z, u}, options.execution), options);
}

steps::Identification steps::identify(const Signal& y, const Signal& z, const FitOptions& options,
                                      const Signal& u) {
  return identify_only(Runner({y, z, u}, options.execution), options);
}

}  // namespace psidx
