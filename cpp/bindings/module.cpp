#include <pybind11/stl/filesystem.h>

#include "base/machine.hpp"
#include "convert.hpp"
#include "psidx/errors.hpp"
#include "psidx/isa.hpp"

namespace psidx::bindings {
void bind_signals(py::module_& module);
void bind_model(py::module_& module);
void bind_fit(py::module_& module);
void bind_tune(py::module_& module);
void bind_passes(py::module_& module);
void bind_steps(py::module_& parent);
void bind_stochastic(py::module_& parent);
void bind_evaluation(py::module_& module);
void bind_uncertainty(py::module_& module);
}  // namespace psidx::bindings

PYBIND11_MODULE(_core, module) {
  module.doc() = "The C++ core of psidx. Private: import psidx.";
  py::register_local_exception_translator([](std::exception_ptr error) {
    try {
      std::rethrow_exception(error);
    } catch (const std::filesystem::filesystem_error& e) {
      // OSError picks its subclass, such as FileNotFoundError, from the number.
      const int number = e.code().default_error_condition().value();
      PyErr_SetObject(PyExc_OSError,
                      py::make_tuple(number, e.code().message(), py::str(py::cast(e.path1()))).ptr());
    }
  });
  py::register_local_exception<psidx::NumericalError>(module, "NumericalError", PyExc_ValueError);
  module.def("allowed_cores", &psidx::allowed_cores);
  module.def("instruction_set", &psidx::instruction_set);
  module.def("instruction_sets", &psidx::instruction_sets);
  psidx::bindings::bind_signals(module);
  psidx::bindings::bind_model(module);
  psidx::bindings::bind_fit(module);
  psidx::bindings::bind_tune(module);
  psidx::bindings::bind_passes(module);
  psidx::bindings::bind_steps(module);
  psidx::bindings::bind_stochastic(module);
  psidx::bindings::bind_evaluation(module);
  psidx::bindings::bind_uncertainty(module);
}
