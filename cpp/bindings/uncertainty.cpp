// Noises, checks, recalibration and modes.
#include <pybind11/complex.h>

#include "passes.hpp"
#include "psidx/uncertainty.hpp"
#include "uncertainty/uncertainty.hpp"

namespace psidx::bindings {
namespace {

using namespace py::literals;

/// Calls compute(model, runner) without the GIL.
template <class Result>
Result run(Result (*compute)(const Model&, const Runner&), const Model& model, const Recording& recording,
           const Execution& execution, const py::object& scheduler) {
  const Runner runner = runner_of(recording, execution, scheduler);
  const Released released;
  return compute(model, runner);
}

/// A column for each, and a row for each statistic.
Matrix table_of(const std::vector<FitStatistics>& all) {
  Mat table(4, size_of(all));
  for (Index j = 0; j < table.cols(); ++j)
    table.col(j) << all[j].log_likelihood, all[j].nis, all[j].whiteness, all[j].correlation;
  return to_matrix(table);
}

py::dict check_with(const Model& model, const Signal& y, const Signal& u, const Execution& execution,
                    const py::object& scheduler) {
  const Check c = run<Check>(check, model, {y, {}, u}, execution, scheduler);
  return py::dict("overall"_a = table_of({c.overall, c.training}), "by_channel"_a = table_of(c.by_channel),
                  "training_by_channel"_a = table_of(c.training_by_channel),
                  "autocorrelation"_a = c.autocorrelation, "samples"_a = c.samples, "changed"_a = c.changed,
                  "stale"_a = c.stale, "verdict"_a = c.verdict);
}

py::list rows_of(const std::vector<Mode>& all) {
  py::list rows;
  for (const Mode& m : all)
    rows.append(py::make_tuple(m.eigenvalue, m.frequency, m.time_constant, m.of_z, m.modulus_interval,
                               m.frequency_interval, m.time_constant_interval));
  return rows;
}

}  // namespace

void bind_uncertainty(py::module_& module) {
  module.def(
      "noise",
      [](const Model& model) {
        const Noise n = noise(model);
        return std::tuple(n.P, n.Q, n.R, n.S, n.Kf, n.rank);
      },
      Unlocked());
  module.def("to_stochastic", &to_stochastic, Unlocked());
  module.def("check", &check_with);
  module.def("recalibrate", [](const Model& model, const Signal& y, const Execution& execution,
                               const py::object& scheduler) {
    return run<Model>(recalibrate, model, {y, {}, {}}, execution, scheduler);
  });
  module.def("modes", [](const Model& model) { return rows_of(modes(model)); });
  module.def("jackknife_modes", [](const Model& model, const Signal& y, const Signal& z, const Signal& u,
                                   const Execution& execution, const py::object& scheduler) {
    return rows_of(run<std::vector<Mode>>(modes, model, {y, z, u}, execution, scheduler));
  });
}

}  // namespace psidx::bindings
