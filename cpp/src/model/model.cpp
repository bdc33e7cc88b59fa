#include "base/errors.hpp"
#include "linalg/covariance.hpp"
#include "linalg/lyapunov.hpp"
#include "model/data.hpp"

namespace psidx {
namespace {

void require_state_space(const StateSpace& s, Index nx, Index ny, Index nz, Index nu) {
  require_matrix("A", s.A, nx, nx), require_matrix("B", s.B, nx, nu);
  require_matrix("Cy", s.Cy, ny, nx), require_matrix("Dy", s.Dy, ny, nu);
  require_matrix("Cz", s.Cz, nz, nx), require_matrix("Dz", s.Dz, nz, nu);
  require_matrix("K", s.K, nx, ny), require_matrix("CzKf", s.CzKf, nz, ny);
  require_matrix("Q", s.Q, nx, nx), require_matrix("R", s.R, ny, ny), require_matrix("S", s.S, nx, ny);
  require_matrix("Se", s.Se, ny, ny), require_matrix("Sy", s.Sy, ny, ny), require_matrix("Gy", s.Gy, nx, ny);
}

void require_names(const char* signal, const std::vector<std::string>& names, Index channels) {
  if (!names.empty() && size_of(names) != channels)
    refuse("the model has ", counted(size_of(names), "name"), " for ", counted(channels, "channel"), " of ",
           signal);
}

std::shared_ptr<const Recursion> recursion_of(const StateSpace& s, const Mat& P0, const Indices& channels) {
  if (!absent(view(P0))) require_semidefinite("P0", require_symmetric("P0", view(P0), s.A.rows()));
  return std::make_shared<Recursion>(Predictor{to_mat(s.A), to_mat(s.B), pick_rows(s.Cy, channels),
                                               pick_rows(s.Dy, channels), pick_cols(s.K, channels),
                                               pick(s.Se, channels, channels),
                                               pick(s.Sy, channels, channels).diagonal(), P0});
}

}  // namespace

Model validated(ModelData d) {
  const Index nx = d.forward.A.rows(), ny = d.y_mean.cols(), nz = d.z_mean.cols(), nu = d.u_mean.cols();
  if (nx < 1 || d.channels.empty()) refuse("a model needs at least one state and one channel of y");
  if (d.trained_on < Backward::residual || d.trained_on > Backward::none)
    refuse("the model's kind of backward model is unknown");
  for (Index k = 0; k < size_of(d.channels); ++k)
    if (d.channels[k] <= (k ? d.channels[k - 1] : -1) || d.channels[k] >= ny)
      refuse("the model's channels in use are not among its ", ny, " in rising order");
  const bool both = d.trained_on != Backward::none;
  require_matrix("y_mean", d.y_mean, 1), require_matrix("z_mean", d.z_mean, 1),
      require_matrix("u_mean", d.u_mean, 1);
  require_state_space(d.forward, nx, ny, nz, nu);
  if (both) require_state_space(d.backward, nx, ny, nz, nu);
  require_matrix("M", view(d.M), nz, nx);
  require_matrix("W", view(d.W), nz, both ? 1 + ny + nu + 4 * nx : 0);
  if (d.Kf_refusal.empty()) require_matrix("Kf", d.Kf, nx, ny);
  require_names("y", d.y_names, ny), require_names("z", d.z_names, nz), require_names("u", d.u_names, nu);

  d.forward_recursion = recursion_of(d.forward, d.forward_P0, d.channels);
  if (both) d.backward_recursion = recursion_of(d.backward, d.backward_P0, d.channels);
  return Model(std::make_shared<ModelData>(std::move(d)));
}

void set_covariances(StateSpace& s, In states) {
  const Mat predicted = solve_lyapunov(s.A, sandwich(s.K, s.Se)).value_or(to_mat(states));
  s.Sy = to_matrix(Mat(sandwich(s.Cy, predicted) + to_mat(s.Se)));
  s.Gy = to_matrix(Mat(mul(s.A, predicted, In(s.Cy).t()) + mul(s.K, s.Se)));
}

Mat on_samples(const ModelData& data, In on_y, In on_u) {
  return above(pick_rows(on_y.t(), data.channels), on_u.t());
}

Model::Model(std::shared_ptr<const ModelData> data) : data_(std::move(data)) {}

Index Model::nx() const { return data_->forward.A.rows(); }
Index Model::ny() const { return data_->y_mean.cols(); }
Index Model::nz() const { return data_->z_mean.cols(); }
Index Model::nu() const { return data_->u_mean.cols(); }
const StateSpace& Model::forward() const { return data_->forward; }
const StateSpace* Model::backward() const {
  return data_->trained_on == Backward::none ? nullptr : &data_->backward;
}
const Matrix& Model::y_mean() const { return data_->y_mean; }
const Matrix& Model::z_mean() const { return data_->z_mean; }
const Matrix& Model::u_mean() const { return data_->u_mean; }
const std::vector<std::string>& Model::y_names() const { return data_->y_names; }
const std::vector<std::string>& Model::z_names() const { return data_->z_names; }
const std::vector<std::string>& Model::u_names() const { return data_->u_names; }
const Report& Model::report() const { return data_->report; }

const Matrix& Model::Kf() const {
  if (!data_->Kf_refusal.empty()) refuse("Kf is not identifiable: ", data_->Kf_refusal);
  return data_->Kf;
}

}  // namespace psidx
