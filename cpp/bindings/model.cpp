#include <pybind11/stl/filesystem.h>

#include "evaluate/evaluate.hpp"
#include "io/archive.hpp"
#include "model/decode.hpp"
#include "passes.hpp"
#include "passes/summary.hpp"
#include "stream/stream.hpp"

namespace psidx::bindings {
namespace {

/// A C++ caller may have saved names in any encoding.
py::str text_of(const std::string& bytes) { return py::bytes(bytes).attr("decode")("utf-8", "replace"); }

py::list texts_of(const std::vector<std::string>& all) {
  py::list out;
  for (const std::string& bytes : all) out.append(text_of(bytes));
  return out;
}

/// With warnings about the signals' containers, which only Python sees, ahead of the fit's own.
Model with_warnings(const Model& model, const std::vector<std::string>& warnings,
                    const std::vector<std::string>& codes) {
  if (codes.size() != warnings.size()) refuse("each warning needs a code");
  auto data = std::make_shared<ModelData>(model.data());
  data->report.warnings.insert(data->report.warnings.begin(), warnings.begin(), warnings.end());
  data->report.warning_codes.insert(data->report.warning_codes.begin(), codes.begin(), codes.end());
  return Model(std::move(data));
}

Model only_predicting(const Model& model, const std::string& reason) {
  ModelData data = model.data();
  data.filter_refusal = data.Kf_refusal = reason;
  return validated(std::move(data));
}

py::dict fields_of(const Report& r) {
  using namespace py::literals;
  py::list set_aside;
  for (const SetAside& s : r.set_aside)
    set_aside.append(py::make_tuple(s.signal, s.channel, text_of(s.reason)));
  py::list repairs;
  for (const Repair& x : r.repairs)
    repairs.append(
        py::make_tuple(text_of(x.kind), text_of(x.signal), x.channels, x.trials, x.rows, text_of(x.text)));
  return py::dict(
      "repairs"_a = repairs, "reads"_a = r.reads, "summary_lags"_a = r.summary_lags, "nx"_a = r.nx,
      "n1"_a = r.n1, "horizon"_a = r.horizon, "z_horizon"_a = r.z_horizon, "samples"_a = r.samples,
      "trials"_a = r.trials, "windows_used"_a = r.windows_used, "windows_skipped"_a = r.windows_skipped,
      "short_trials"_a = r.short_trials, "set_aside"_a = set_aside, "missing_cells"_a = r.missing_cells,
      "filled_cells"_a = r.filled_cells, "factorization"_a = r.factorization,
      "factorization_reason"_a = r.factorization_reason, "condition"_a = r.condition, "ridge"_a = r.ridge,
      "singular_values_z"_a = r.singular_values_z, "singular_values_y"_a = r.singular_values_y,
      "radius_A"_a = r.radius_A, "radius_F"_a = r.radius_F, "riccati_residual"_a = r.riccati_residual,
      "r2"_a = py::dict("predict"_a = r.r2_predict, "filter"_a = r.r2_filter, "smooth"_a = r.r2_smooth,
                        "forward_backward"_a = r.r2_forward_backward),
      "warnings"_a = texts_of(r.warnings), "warning_codes"_a = texts_of(r.warning_codes),
      "initial_state"_a = r.initial_state, "stable"_a = r.stable,
      "cv_r2"_a =
          py::dict("predict"_a = r.cv_r2_predict, "filter"_a = r.cv_r2_filter, "smooth"_a = r.cv_r2_smooth),
      "psid_share"_a = py::dict("filter"_a = r.psid_share_filter, "smooth"_a = r.psid_share_smooth),
      "r2_y"_a = py::dict("predict"_a = r.r2_predict_y, "simulate"_a = r.r2_simulate),
      "focus"_a = text_of(r.focus), "refined"_a = r.refined, "n_pre"_a = r.n_pre, "n3"_a = r.n3,
      "nonlinear"_a = r.nonlinear, "_summary"_a = text_of(r.summary()));
}

Model from_parameters(const std::map<std::string, Matrix>& matrices, View y_mean, View z_mean, View u_mean) {
  StateSpace s;
  for (const auto& [name, member] : kStateSpaceMatrices)
    if (const auto found = matrices.find(name); found != matrices.end()) s.*member = found->second;
  return Model::from_parameters(s, y_mean, z_mean, u_mean);
}

/// For one sample with no inputs, at the least cost to a live loop: step_rows' four results end to end.
py::array_t<double> step_one(Stream& stream, const Array& y) {
  const Model& model = stream.model();
  require_channels(model, y.size(), 0, 1);
  stream.step(y.data());
  const Index nz = model.nz(), errors = stream.options().errors ? StreamErrors::width(model) : 0;
  py::array_t<double> out(3 * nz + (errors > 0 ? nz + errors : 0));
  double* to = out.mutable_data();
  for (View estimate : {stream.filtered(), stream.predicted(), stream.smoothed()})
    to = std::copy_n(estimate.data, nz, to);
  if (errors > 0)
    std::copy_n(stream.filtered_std().data, errors, std::copy_n(stream.smoothed_std().data, nz, to));
  return out;
}

template <class T>
void def_saving(py::class_<T>& bound) {
  bound.def("save", &T::save)
      .def_static("load", &T::load)
      .def("to_bytes", [](const T& self) { return py::bytes(self.to_bytes()); })
      .def_static("from_bytes", &T::from_bytes);
}

}  // namespace

py::dict matrices_of(const StateSpace& s) {
  py::dict out;
  for (const auto& [name, member] : kStateSpaceMatrices) out[name] = s.*member;
  return out;
}

void bind_model(py::module_& module) {
  py::class_<Model> model(module, "Model");
  def_saving(model);
  model.def_static("from_parameters", &from_parameters, Unlocked())
      .def("with_notes", &with_notes)
      .def("with_warnings", &with_warnings)
      .def("with_start", &with_initial_covariance)
      .def("start", [](const Model& m) { return to_matrix(m.data().forward_P0); })
      .def("notes", [](const Model& m) { return text_of(m.data().notes); })
      .def("sizes", [](const Model& m) { return std::make_tuple(m.nx(), m.ny(), m.nz(), m.nu()); })
      .def("means", [](const Model& m) { return std::make_tuple(m.y_mean(), m.z_mean(), m.u_mean()); })
      .def("names",
           [](const Model& m) {
             return py::make_tuple(texts_of(m.y_names()), texts_of(m.z_names()), texts_of(m.u_names()));
           })
      .def("forward", [](const Model& m) { return matrices_of(m.data().forward); })
      .def(
          "noises", [](const Model& m) { return std::tuple(m.forward().Q, m.forward().R, m.forward().S); },
          Unlocked())
      .def("only_predicting", &only_predicting)
      .def("backward",
           [](const Model& m) {
             return m.backward() ? std::optional(matrices_of(*m.backward())) : std::nullopt;
           })
      .def("report", [](const Model& m) { return fields_of(m.report()); })
      .def("dt", &Model::dt)
      .def("plant_refusal", [](const Model& m) { return m.data().plant_refusal; })
      .def("psid", [](const Model& m) { return m.data().psid; })
      .def("has_errors",
           [](const Model& m) {
             return m.data().sums || (m.data().kind == Kind::given && m.data().filter_refusal.empty());
           })
      .def("Kf", &Model::Kf);

  // It keeps the GIL while it changes, so that no other thread sees that half done.
  py::class_<Summary> summary(module, "Summary");
  def_saving(summary);
  summary
      .def(py::init([](const Signal& y, const Signal& z, const Signal& u, std::optional<Index> lags,
                       std::optional<double> dt, const std::string& notes, const Execution& execution,
                       const py::object& scheduler) {
        const Runner run = runner_of({y, z, u}, execution, scheduler);
        const Released released;
        return summarize(run, {lags, dt, execution}, notes);
      }))
      .def("update",
           [](Summary& self, const Signal& y, const Signal& z, const Signal& u, bool new_trial,
              const Execution& execution, const py::object& scheduler) {
             const Runner run = runner_of({y, z, u}, execution, scheduler);
             const SummaryData later = [&, before = self.data()] {
               const Released released;
               return summary_to_append(*before, run);
             }();
             self.append(later, !new_trial);
           })
      .def("plus", [](Summary self, const Summary& other) { return self += other; })
      .def("counts",
           [](const Summary& s) { return std::tuple(s.lags(), s.samples(), s.trials(), s.rows_kept()); })
      .def("notes", [](const Summary& s) { return text_of(s.data()->notes); })
      .def("sizes", [](const Summary& s) { return std::tuple(0, s.data()->ny, s.data()->nz, s.data()->nu); })
      .def("names",
           [](const Summary& s) {
             return py::make_tuple(texts_of(s.data()->y_names), texts_of(s.data()->z_names),
                                   texts_of(s.data()->u_names));
           })
      .def("dt", [](const Summary& s) { return s.data()->dt; });

  module.def("load", [](const std::filesystem::path& path) {
    const std::string bytes = read_archive(path);
    return Archive::is_of_kind("summary", bytes) ? py::cast(Summary::from_bytes(bytes))
                                                 : py::cast(Model::from_bytes(bytes));
  });

  py::class_<Stream> stream(module, "Stream");
  def_saving(stream);
  stream
      .def(py::init([](const Model& m, bool errors, std::optional<double> half_life, Index lag) {
        return Stream(m, {errors, half_life, lag});
      }))
      .def("y_mean", &Stream::y_mean)
      .def("lag", [](const Stream& s) { return s.options().lag; })
      .def("step", &step_rows, py::call_guard<Interruptible>())
      .def("step_one", &step_one)
      .def("state", [](const Stream& s) { return Matrix(s.state()); })
      .def("samples", &Stream::samples)
      .def("model", [](const Stream& s) { return s.model(); })
      .def("reset", [](Stream& s, View x0) {
        if (x0.data) require_matrix("x0", x0, 1, s.model().nx());
        s.reset(x0.data);
      });
}

}  // namespace psidx::bindings
