#include "convert.hpp"
#include "psidx/isa.hpp"

namespace psidx::bindings {
void bind_steps(py::module_& parent);
void bind_stochastic(py::module_& parent);
}  // namespace psidx::bindings

PYBIND11_MODULE(_core, module) {
  module.doc() = "The C++ core of psidx. Private: import psidx.";
  module.def("instruction_set", &psidx::instruction_set);
  module.def("instruction_sets", &psidx::instruction_sets);
  psidx::bindings::bind_steps(module);
  psidx::bindings::bind_stochastic(module);
}
