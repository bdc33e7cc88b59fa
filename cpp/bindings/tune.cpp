#include "tune/tune.hpp"

#include "evaluate/evaluate.hpp"
#include "passes.hpp"

namespace psidx::bindings {
namespace {

Model tune_with(const Signal& y, const Signal& z, const Signal& u, const TuneOptions& options,
                const py::object& scheduler) {
  const Runner runner = runner_of({y, z, u}, options.execution, scheduler);
  const Released released;
  return tune(runner, options);
}

py::tuple cross_validate_with(const Signal& y, const Signal& z, const Signal& u,
                              const CrossValidateOptions& options, const py::object& scheduler) {
  using namespace py::literals;
  const Runner runner = runner_of({y, z, u}, options.execution, scheduler);
  CrossValidation found = [&] {
    const Released released;
    return cross_validate(runner, options);
  }();
  py::list folds;
  for (const auto& fold : found.folds) {
    py::list parts;
    for (const auto& rows : fold) parts.append(py::make_tuple(rows.trial, rows.begin, rows.end));
    folds.append(parts);
  }
  py::dict decoders;
  for (CrossValidation::Decoded& d : found.decoders)
    decoders[d.name.c_str()] = py::dict(
        "r2"_a = d.r2, "correlation"_a = d.correlation, "pooled_r2"_a = d.pooled_r2,
        "pooled_correlation"_a = d.pooled_correlation, "chance"_a = d.chance, "p_value"_a = d.p_value,
        "importance"_a = d.importance, "estimates"_a = std::move(d.estimates));
  return py::make_tuple(folds, found.models, decoders);
}

}  // namespace

void bind_tune(py::module_& module) {
  py::class_<TuneOptions>(module, "TuneOptions")
      .def(py::init<>())
      .def_readwrite("nonlinear", &TuneOptions::nonlinear)
      .def_readwrite("repair", &TuneOptions::repair)
      .def_readwrite("dt", &TuneOptions::dt)
      .def_readwrite("execution", &TuneOptions::execution);
  py::class_<CrossValidateOptions>(module, "CrossValidateOptions")
      .def(py::init<>())
      .def_readwrite("folds", &CrossValidateOptions::folds)
      .def_readwrite("fit", &CrossValidateOptions::fit)
      .def_readwrite("tune", &CrossValidateOptions::tune)
      .def_readwrite("shuffles", &CrossValidateOptions::shuffles)
      .def_readwrite("importance", &CrossValidateOptions::importance)
      .def_readwrite("baseline", &CrossValidateOptions::baseline)
      .def_readwrite("estimates", &CrossValidateOptions::estimates)
      .def_readwrite("execution", &CrossValidateOptions::execution);
  module.def("tune", &tune_with);
  module.def("cross_validate", &cross_validate_with);
}

}  // namespace psidx::bindings
