#include "fit/fit.hpp"

#include "evaluate/evaluate.hpp"
#include "passes.hpp"

namespace psidx::bindings {
namespace {

Model fit_with(const Signal& y, const Signal& z, const Signal& u, const FitOptions& options,
               const py::object& scheduler) {
  const Runner run = runner_of({y, z, u}, options.execution, scheduler);
  const Released released;
  return fit(run, options);
}

auto identify_with(const Signal& y, const Signal& z, const Signal& u, const FitOptions& options,
                   const py::object& scheduler) {
  const Runner run = runner_of({y, z, u}, options.execution, scheduler);
  const Released released;
  const steps::Identification m = identify_only(run, options);
  return std::tuple(std::vector<Matrix>{m.A, m.B, m.Cy, m.Dy, m.Q, m.R, m.S}, m.warnings, m.warning_codes);
}

py::dict keywords_of(const Candidate& c) {
  using namespace py::literals;
  return py::dict("nx"_a = c.nx, "n1"_a = c.n1, "horizon"_a = c.horizon, "ridge"_a = c.ridge);
}

py::tuple select_with(const Signal& y, const Signal& z, const Signal& u, const SelectOptions& options,
                      const py::object& scheduler) {
  const Runner runner = runner_of({y, z, u}, options.fit.execution, scheduler);
  const Selection found = [&] {
    const Released released;
    return select(runner, options);
  }();
  py::list scored, skipped;
  for (const auto& s : found.scored)
    scored.append(py::make_tuple(keywords_of(s.candidate), s.n1_used, s.scores));
  for (const auto& s : found.skipped) skipped.append(py::make_tuple(keywords_of(s.candidate), s.reason));
  return py::make_tuple(keywords_of(found.best), found.model, scored, skipped);
}

}  // namespace

void bind_fit(py::module_& module) {
  py::enum_<Backward>(module, "Backward")
      .value("residual", Backward::residual)
      .value("signal", Backward::signal)
      .value("none", Backward::none);
  py::enum_<Factorization>(module, "Factorization")
      .value("automatic", Factorization::automatic)
      .value("cholesky", Factorization::cholesky)
      .value("qr", Factorization::qr);
  py::enum_<InitialState>(module, "InitialState")
      .value("automatic", InitialState::automatic)
      .value("zero", InitialState::zero)
      .value("estimated", InitialState::estimated);
  py::enum_<Focus>(module, "Focus")
      .value("prediction", Focus::prediction)
      .value("simulation", Focus::simulation);
  py::enum_<Decoder>(module, "Decoder")
      .value("predict", Decoder::predict)
      .value("filter", Decoder::filter)
      .value("smooth", Decoder::smooth)
      .value("forward_backward", Decoder::forward_backward)
      .value("states", Decoder::states)
      .value("predict_y", Decoder::predict_y)
      .value("filter_states", Decoder::filter_states)
      .value("smooth_states", Decoder::smooth_states)
      .value("smooth_y", Decoder::smooth_y);

  py::class_<FitOptions>(module, "FitOptions")
      .def(py::init<>())
      .def_readwrite("nx", &FitOptions::nx)
      .def_readwrite("n1", &FitOptions::n1)
      .def_readwrite("horizon", &FitOptions::horizon)
      .def_readwrite("z_horizon", &FitOptions::z_horizon)
      .def_readwrite("filter_horizon", &FitOptions::filter_horizon)
      .def_readwrite("ridge", &FitOptions::ridge)
      .def_readwrite("standardize", &FitOptions::standardize)
      .def_readwrite("backward", &FitOptions::backward)
      .def_readwrite("factorization", &FitOptions::factorization)
      .def_readwrite("initial_state", &FitOptions::initial_state)
      .def_readwrite("stable", &FitOptions::stable)
      .def_readwrite("repair", &FitOptions::repair)
      .def_readwrite("feedthrough", &FitOptions::feedthrough)
      .def_readwrite("dt", &FitOptions::dt)
      .def_readwrite("focus", &FitOptions::focus)
      .def_readwrite("n_pre", &FitOptions::n_pre)
      .def_readwrite("n3", &FitOptions::n3)
      .def_readwrite("remove_y_mean", &FitOptions::remove_y_mean)
      .def_readwrite("remove_z_mean", &FitOptions::remove_z_mean)
      .def_readwrite("remove_u_mean", &FitOptions::remove_u_mean)
      .def_property(
          "cz_from_windows", [](const FitOptions& o) { return o.detail.cz_from_windows; },
          [](FitOptions& o, bool value) { o.detail.cz_from_windows = value; })
      .def_readwrite("execution", &FitOptions::execution);
  py::class_<SelectOptions>(module, "SelectOptions")
      .def(py::init<>())
      .def_readwrite("nx", &SelectOptions::nx)
      .def_readwrite("n1", &SelectOptions::n1)
      .def_readwrite("horizon", &SelectOptions::horizon)
      .def_readwrite("ridge", &SelectOptions::ridge)
      .def_readwrite("folds", &SelectOptions::folds)
      .def_readwrite("decoder", &SelectOptions::decoder)
      .def_readwrite("steps", &SelectOptions::steps)
      .def_readwrite("simulated", &SelectOptions::simulated)
      .def_readwrite("one_standard_error", &SelectOptions::one_standard_error)
      .def_readwrite("fit", &SelectOptions::fit);

  module.def("fit", &fit_with);
  module.def("identify", &identify_with);
  module.def("select", &select_with);
}

}  // namespace psidx::bindings
