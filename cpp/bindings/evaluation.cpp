// The paper's baseline, the comparison with a true model, and the filter's export.
#include "convert.hpp"
#include "evaluate/evaluate.hpp"
#include "psidx/compare.hpp"
#include "psidx/export.hpp"
#include "psidx/shifted.hpp"

namespace psidx::bindings {

py::dict matrices_of(const StateSpace& s);

void bind_evaluation(py::module_& module) {
  py::enum_<Direction>(module, "Direction")
      .value("forward", Direction::forward)
      .value("backward", Direction::backward);
  module.def(
      "fit_shifted",
      [](const Signal& y, const Signal& z, const FitOptions& options) {
        return fit_shifted(y, z, options).predictor;
      },
      Unlocked());
  module.def("filter_system", [](const Model& model) {
    const LinearSystem s = filter_system(model);
    return std::make_tuple(s.A, s.B, s.C, s.D);
  });
  module.def("moved_back", &moved_back);
  module.def("parameter_errors", &parameter_errors, Unlocked());
  module.def("align", [](const Model& model, const StochasticModel& truth, const Signal& y, const Signal& u,
                         Direction direction) {
    const StateSpace aligned = [&] {
      const Released released;
      return align(model, truth, y, u, direction);
    }();
    return matrices_of(aligned);
  });
}

}  // namespace psidx::bindings
