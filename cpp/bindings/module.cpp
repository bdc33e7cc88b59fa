#include "convert.hpp"
#include "psidx/isa.hpp"

PYBIND11_MODULE(_core, module) {
  module.doc() = "The C++ core of psidx. Private: import psidx.";
  module.def("instruction_set", &psidx::instruction_set);
  module.def("instruction_sets", &psidx::instruction_sets);
}
