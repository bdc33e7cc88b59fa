#include "psidx/steps.hpp"

#include "convert.hpp"

namespace psidx::bindings {

void bind_steps(py::module_& parent) {
  py::module_ module = parent.def_submodule("steps");
  module.def("hankel", &steps::hankel, Unlocked());
  module.def("project", &steps::project, Unlocked());
  module.def("reduced_rank_regression", &steps::reduced_rank_regression, Unlocked());
  module.def(
      "solve_riccati",
      [](View A, View Cy, View Q, View R, View S) {
        const steps::RiccatiSolution s = steps::solve_riccati(A, Cy, Q, R, S);
        return std::tuple(s.P, s.K, s.Kf, s.Kv, s.Se, s.residual, s.radius);
      },
      Unlocked());
}

}  // namespace psidx::bindings
