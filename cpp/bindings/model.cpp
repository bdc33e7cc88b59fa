#include <pybind11/stl/filesystem.h>

#include "convert.hpp"
#include "decode/plan.hpp"
#include "psidx/online.hpp"

namespace psidx::bindings {
namespace {

constexpr std::pair<const char*, Matrix StateSpace::*> kMatrices[] = {
    {"A", &StateSpace::A},   {"B", &StateSpace::B},   {"Cy", &StateSpace::Cy}, {"Dy", &StateSpace::Dy},
    {"Cz", &StateSpace::Cz}, {"Dz", &StateSpace::Dz}, {"K", &StateSpace::K},   {"CzKf", &StateSpace::CzKf},
    {"Q", &StateSpace::Q},   {"R", &StateSpace::R},   {"S", &StateSpace::S},   {"Se", &StateSpace::Se},
    {"Sy", &StateSpace::Sy}, {"Gy", &StateSpace::Gy}};

py::dict fields_of(const Report& r) {
  using namespace py::literals;
  py::list set_aside;
  for (const SetAside& s : r.set_aside) set_aside.append(py::make_tuple(s.signal, s.channel, s.reason));
  return py::dict("nx"_a = r.nx, "n1"_a = r.n1, "horizon"_a = r.horizon, "z_horizon"_a = r.z_horizon,
                  "samples"_a = r.samples, "trials"_a = r.trials, "windows_used"_a = r.windows_used,
                  "windows_skipped"_a = r.windows_skipped, "short_trials"_a = r.short_trials,
                  "set_aside"_a = set_aside, "missing_cells"_a = r.missing_cells,
                  "filled_cells"_a = r.filled_cells, "factorization"_a = r.factorization,
                  "factorization_reason"_a = r.factorization_reason, "condition"_a = r.condition,
                  "ridge"_a = r.ridge, "singular_values_z"_a = r.singular_values_z,
                  "singular_values_y"_a = r.singular_values_y, "radius_A"_a = r.radius_A,
                  "radius_F"_a = r.radius_F, "riccati_residual"_a = r.riccati_residual,
                  "r2"_a = py::dict("predict"_a = r.r2_predict, "filter"_a = r.r2_filter,
                                    "smooth"_a = r.r2_smooth, "forward_backward"_a = r.r2_forward_backward),
                  "warnings"_a = r.warnings, "_summary"_a = r.summary());
}

Model from_parameters(const std::map<std::string, Matrix>& matrices, View y_mean, View z_mean, View u_mean) {
  StateSpace s;
  for (const auto& [name, member] : kMatrices)
    if (const auto found = matrices.find(name); found != matrices.end()) s.*member = found->second;
  return Model::from_parameters(s, y_mean, z_mean, u_mean);
}

Model with_notes(const Model& model, std::string notes) {
  auto data = std::make_shared<ModelData>(model.data());
  data->notes = std::move(notes);
  return Model(std::move(data));
}

Model with_start(const Model& model, View P0) {
  ModelData data = model.data();
  data.forward_P0 = to_mat(P0);
  return validated(std::move(data));
}

/// A row of y for each step. A refusal at any row leaves the stream as it was before the first.
std::pair<Matrix, Matrix> step_block(Stream& stream, View y, View u, View u_next) {
  const Model& model = stream.model();
  require_channels(model, y.cols, u.cols, y.rows);
  if (u.cols > 0) require_matrix("u", u, y.rows);
  if (u_next.cols > 0)
    require_channels(model, y.cols, u_next.cols, y.rows), require_matrix("u_next", u_next, 1);
  for (Index k = 0; k < y.rows; ++k)
    for (Index c : model.data().channels)
      if (std::isinf(y(k, c)))
        throw std::invalid_argument("y is infinite at row " + std::to_string(k) + ", channel " +
                                    std::to_string(c) + "; write NaN there if it was not measured");
  std::pair<Matrix, Matrix> out{Matrix(y.rows, model.nz()), Matrix(y.rows, model.nz())};
  for (Index k = 0; k < y.rows; ++k) {
    const double* now = u.cols > 0 ? u.data + k * u.cols : nullptr;
    stream.step(y.data + k * y.cols, now,
                now && k + 1 < y.rows ? now + u.cols
                : u_next.cols > 0     ? u_next.data
                                      : nullptr);
    std::copy_n(stream.filtered().data, model.nz(), out.first.data() + k * model.nz());
    std::copy_n(stream.predicted().data, model.nz(), out.second.data() + k * model.nz());
  }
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

py::object matrices_of(const StateSpace* s) {
  if (!s) return py::none();
  py::dict out;
  for (const auto& [name, member] : kMatrices) out[name] = s->*member;
  return std::move(out);
}

void bind_model(py::module_& module) {
  py::class_<Model> model(module, "Model");
  def_saving(model);
  model.def_static("from_parameters", &from_parameters, Unlocked())
      .def("with_notes", &with_notes)
      .def("with_start", &with_start)
      .def("start", [](const Model& m) { return to_matrix(m.data().forward_P0); })
      .def("notes", [](const Model& m) { return m.data().notes; })
      .def("sizes", [](const Model& m) { return std::make_tuple(m.nx(), m.ny(), m.nz(), m.nu()); })
      .def("means", [](const Model& m) { return std::make_tuple(m.y_mean(), m.z_mean(), m.u_mean()); })
      .def("names", [](const Model& m) { return std::make_tuple(m.y_names(), m.z_names(), m.u_names()); })
      .def("forward", [](const Model& m) { return matrices_of(&m.forward()); })
      .def("backward", [](const Model& m) { return matrices_of(m.backward()); })
      .def("report", [](const Model& m) { return fields_of(m.report()); })
      .def("Kf", &Model::Kf);

  py::class_<Stream> stream(module, "Stream");
  def_saving(stream);
  stream.def(py::init<const Model&>())
      .def("step", &step_block)
      .def("state", [](const Stream& s) { return Matrix(s.state()); })
      .def("samples", &Stream::samples)
      .def("model", [](const Stream& s) { return s.model(); })
      .def("reset", [](Stream& s, View x0) {
        if (x0.data) require_matrix("x0", x0, 1, s.model().nx());
        s.reset(x0.data);
      });
}

}  // namespace psidx::bindings
