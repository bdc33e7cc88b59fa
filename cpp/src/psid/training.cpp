#include "psid/training.hpp"

#include "base/machine.hpp"
#include "model/model.hpp"

namespace psidx {
namespace {

void require_options(const FitOptions& o, bool has_z) {
  constexpr const char* kShift = ", since A comes from shifting the future by one sample";
  require_at_least("nx", o.nx, 1);
  if (o.nx > 1000000) refuse("nx is ", o.nx, ", but no machine could hold over a million states; lower it");
  require_at_least("horizon", o.horizon.value_or(2), 2, kShift);
  require_at_least("z_horizon", o.z_horizon.value_or(2), 2, kShift);
  require_at_least("filter_horizon", o.filter_horizon, 1);
  require_at_least("n1", o.n1.value_or(0), 0);
  if (o.n1.value_or(0) > o.nx)
    refuse("n1 is ", *o.n1, ", but cannot exceed nx = ", o.nx,
           ": it counts those of the states that come from z");
  if (!has_z && o.n1.value_or(0) > 0)
    refuse("n1 is ", *o.n1, ", but there is no z to learn those states from");
  if (!(o.ridge >= 0 && o.ridge <= 1e12)) refuse("ridge is ", o.ridge, ", but must be from 0 to 1e12");
  if (o.initial_state < InitialState::automatic || o.initial_state > InitialState::estimated)
    refuse("initial_state is ", static_cast<int>(o.initial_state),
           ", which is none of psidx::InitialState's values");
  if (o.focus != Focus::prediction && o.focus != Focus::simulation)
    refuse("focus is ", static_cast<int>(o.focus), ", which is none of psidx::Focus's values");
  require_at_least("n_pre", o.n_pre.value_or(1), 1);
  require_at_least("n3", o.n3, 0);
  if (!has_z && (o.n_pre || o.n3 > 0))
    refuse(o.n_pre ? "n_pre" : "n3", " is for a path from u to z, but there is no z");
  if (o.n3 > 0 && o.detail.cz_from_windows)
    refuse("the windows do not hold the n3 states, so Cz must come from the predictor's");
  require_dt(o.dt);
}

/// A shifted observability matrix has one block row less than the future, and needs full column rank.
void check_order(const char* order, Index value, const char* signal, Index channels, const char* horizon,
                 Index rows, Warnings& warnings) {
  const Index most = channels * (rows - 1);
  if (value <= most) return;
  const std::string message =
      text(order, " is ", value, ", but ", horizon, " = ", rows, " with ",
           counted(channels, "usable channel"), " of ", signal, " carries at most ", most,
           "; lower it, or raise ", horizon, " to ", (value - 1) / channels + 2);
  if (value > most + channels) refuse(message);
  warnings.add("orders", message, ". As it is, A is not fully determined");
}

/// The orders and the memory of the options that need inputs.
void require_inputs(const FitOptions& o, const WindowShape& s, Index windows) {
  const bool path = o.n_pre || o.n3 > 0;
  if (!path && o.focus == Focus::prediction) return;
  const char* option = o.n_pre ? "n_pre" : path ? "n3" : "focus \"simulation\"";
  if (s.nu == 0) refuse(option, " needs an input u that varies");
  const auto require_carried = [](const char* order, Index value, const char* signal, Index channels,
                                  Index rows) {
    if (const Index most = channels * (rows - 1); value > most)
      refuse(order, " is ", value, ", but a horizon of ", rows, " with ", counted(channels, "usable channel"),
             " of ", signal, " carries at most ", most, "; lower it, or raise horizon");
  };
  require_carried("n_pre", o.n_pre.value_or(0), "y", s.ny, s.horizon);
  require_carried("n3", o.n3, "z", size_of(s.z_independent), s.z_horizon);
  require_carried("n3", o.n3, "u", s.nu, s.horizon + 1);

  const Index of_path = path ? std::max(o.nx, o.n_pre.value_or(0)) + input_path_lags(s) : 0;
  if (windows < 2 * of_path)
    refuse("too few samples: ", option, " regresses z on ", of_path, " states and past inputs, which needs ",
           2 * of_path, " windows, but there are ", windows, "; lower horizon, or give more data");
  const double refined =
      double(o.focus == Focus::simulation ? std::max(o.nx, o.n3) : o.n3) * double(s.nu + 2);
  const double features = std::max(double(of_path), refined);
  // A Gram matrix, its Lyapunov equation and the Hessian.
  require_memory(text(option, " with ", counted(s.nu, "input")), 20 * features * features,
                 "lower nx or horizon");
}

}  // namespace

Training::Training(Runner runner, std::shared_ptr<Folds> of, Index without, FitOptions with)
    : run(std::move(runner)),
      folds(std::move(of)),
      left_out(without),
      trials(folds->without(without)),
      options(std::move(with)) {}

Training::Training(Runner runner, Slices of, FitOptions with)
    : Training(std::move(runner), std::make_shared<Folds>(std::move(of)), Folds::kNone, std::move(with)) {}

Training::Training(const Runner& runner, FitOptions with)
    : Training(runner, slices_of(runner.recording().y), std::move(with)) {}

Training Training::without(std::shared_ptr<Folds> of, Index fold) const {
  Training out(run, std::move(of), fold, options);
  out.repairs = repairs;
  return out;
}

CleaningPtr Training::truth_cleaning(Target target) const {
  if (target == Target::z) return repairs.z;
  return repairs.y && repairs.y->limit.size()
             ? shared(Cleaning{repairs.y->centre, repairs.y->size, repairs.y->limit})
             : nullptr;
}

WindowShape window_shape(const FitOptions& o, Index ny, Index nu, Index nz) {
  const Index horizon = o.horizon.value_or(kUsualHorizon);
  return {ny, nu, nz, horizon, nz > 0 ? o.z_horizon.value_or(horizon) : horizon, range(0, nz)};
}

Index count_windows(const Slices& trials, Index window) {
  Index count = 0;
  for (const Slice& trial : trials) count += std::max<Index>(0, trial.length() - window + 1);
  return count;
}

void validate(const Training& t) {
  const FitOptions& o = t.options;
  const Recording& r = t.recording();
  require_options(o, t.has_z());
  require_recording(r);
  const WindowShape shape = window_shape(o, channels_of(r.y), channels_of(r.u), channels_of(r.z));
  if (const Index samples = samples_in(t.trials); samples < shape.ny)
    refuse("y has only ", counted(samples, "sample"), " of ", shape.ny,
           " channels; time must be the first axis, so transpose it if it has channels first");
  require_memory(shape, o.nx, o.factorization == Factorization::qr);
  static_cast<void>(checked_orders(t, shape, count_windows(t.trials, shape.length())));
  if (o.filter_horizon > shape.length())
    refuse("filter_horizon is ", o.filter_horizon, ", but cannot exceed a window's ", shape.length(),
           " samples; raise horizon");
}

Orders checked_orders(const Training& t, const WindowShape& s, Index windows) {
  const FitOptions& o = t.options;
  require_windows(t, s, windows);
  const Index nz = size_of(s.z_independent);
  Orders orders{o.nx, o.n1.value_or(std::min(o.nx, nz * (s.z_horizon - 1))), {}};
  check_order("n1", orders.n1, "z", nz, o.z_horizon ? "z_horizon" : "horizon", s.z_horizon, orders.warnings);
  check_order("nx - n1", o.nx - orders.n1, "y", s.ny, "horizon", s.horizon, orders.warnings);
  if (const Index past = s.horizon * (s.ny + s.nu); o.nx > past)
    refuse("nx is ", o.nx, ", but the past of a window holds only ", past, " values (horizon = ", s.horizon,
           " with ", counted(s.ny + s.nu, "usable channel"), "); lower nx or raise horizon");
  require_inputs(o, s, windows);
  return orders;
}

void require_windows(const Training& t, const WindowShape& s, Index windows) {
  // The regression for A has the states and the inputs as regressors, and needs a residual.
  const Index nx = t.options.nx;
  const Index needed = nx + s.length() * s.nu + 2;
  if (windows >= needed) return;
  const Index longest = longest_of(t.trials);
  const Index lost = count_windows(t.trials, s.length()) - windows;
  refuse("too few samples: horizon = ", s.horizon, " takes windows of ", s.length(),
         " samples, and nx = ", nx, s.nu > 0 ? " with " + counted(s.nu, "input") : "", " needs at least ",
         needed, " of them (", needed + s.length() - 1, " samples in one trial), but ",
         counted(samples_in(t.trials), "sample"), " in ", counted(size_of(t.trials), "trial"),
         t.trials.size() > 1 ? text(" of at most ", longest) : "", " give ", windows,
         lost > 0 ? text(" after missing samples take ", lost) : "",
         "; lower horizon or nx, or give more data",
         longest < s.ny ? ". If the trials have channels first, transpose them" : "");
}

void require_memory(const WindowShape& s, Index nx, bool qr) {
  // In doubles, since the counts may be absurd enough to overflow an integer.
  const double i = double(s.horizon);
  const double window = i + double(std::max(s.horizon, s.z_horizon));
  const double d = double(s.channels());
  const double q = (s.nu > 0 ? window : i + 1) * double(s.ny + s.nu);
  const double futures = i * double(s.ny) + double(s.z_horizon) * double(s.nz);
  const double states = std::min(double(nx), q);
  const double factors = 2.5 * q * (q + futures);  // one for each direction, and an SVD's copy
  const double lagged_sums = 10 * window * d * d;  // with their spectra
  const double readouts = 60 * states * states + 8192 * (d + 4 * states);
  const double doubles = factors + lagged_sums + readouts + (qr ? 2 * std::pow(window * d, 2) : 0);
  require_memory(
      text("horizon = ", s.horizon, s.z_horizon > s.horizon ? text(" and z_horizon = ", s.z_horizon) : "",
           " on ", counted(s.channels(), "channel"), qr ? " by QR" : ""),
      doubles, "memory grows with the square of horizon times channels, so lower either");
}

}  // namespace psidx
