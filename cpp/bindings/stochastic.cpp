#include "psidx/stochastic.hpp"

#include "convert.hpp"

namespace psidx::bindings {

void bind_stochastic(py::module_& parent) {
  using Model = StochasticModel;
  py::module_ module = parent.def_submodule("stochastic");

  py::enum_<Model::Estimator>(module, "Estimator")
      .value("predict", Model::Estimator::predict)
      .value("filter", Model::Estimator::filter)
      .value("innovation", Model::Estimator::innovation)
      .value("rts", Model::Estimator::rts)
      .value("two_filter", Model::Estimator::two_filter);

  py::class_<Model>(module, "Model")
      .def(py::init([](Matrix A, Matrix Cy, Matrix Cz, Matrix Q, Matrix R, Matrix S, Matrix Rz, Matrix Sxz,
                       Matrix Syz, Matrix B, Matrix Dy, Matrix Dz) {
        const Released released;
        return Model({A, Cy, Cz, Q, R, S, Rz, Sxz, Syz, B, Dy, Dz});
      }))
      .def_static("random", &Model::random, Unlocked())
      .def("parameters",
           [](const Model& model) {
             const Model::Parameters& p = model.parameters();
             return std::vector<Matrix>{p.A, p.Cy, p.Cz, p.Q, p.R, p.S, p.Rz, p.Sxz, p.Syz, p.B, p.Dy, p.Dz};
           })
      .def(
          "covariances",
          [](const Model& model) {
            const Model::Covariances c = model.covariances();
            return std::vector<Matrix>{c.Sx, c.Sy, c.Gy, c.Gz};
          },
          Unlocked())
      .def(
          "steady_state",
          [](const Model& model) {
            const Model::SteadyState s = model.steady_state();
            return std::vector<Matrix>{s.P, s.K, s.Kf, s.Kv, s.Se, s.CzKf};
          },
          Unlocked())
      .def(
          "simulate",
          [](const Model& model, Index n, std::uint64_t seed, View u) {
            Model::Simulation signals = model.simulate(n, seed, u);
            return std::pair(std::move(signals.y), std::move(signals.z));
          },
          Unlocked())
      .def("estimate_z", &Model::estimate_z, Unlocked())
      .def(
          "estimate_x",
          [](const Model& model, Model::Estimator estimator, View y, View u, View P0) {
            Model::States states = model.estimate_x(estimator, y, u, P0);
            return std::pair(std::move(states.x), std::move(states.P));
          },
          Unlocked())
      .def("transform", &Model::transform, Unlocked())
      .def("predictor_form", &Model::predictor_form, Unlocked())
      .def("backward", &Model::backward, Unlocked())
      .def("faurre_bounds", &Model::faurre_bounds, Unlocked())
      .def("in_faurre_set", &Model::in_faurre_set, Unlocked())
      .def("with_state_covariance", &Model::with_state_covariance, Unlocked());
}

}  // namespace psidx::bindings
