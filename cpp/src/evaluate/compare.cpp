// The paper's comparisons: of a learned model with the true one, and of its filter with a shifted predictor.
#include "psidx/compare.hpp"
#include "evaluate/evaluate.hpp"
#include "fit/fit.hpp"
#include "linalg/triangular.hpp"
#include "model/noise.hpp"
#include "psidx/shifted.hpp"

namespace psidx {
namespace {

Signal reversed(Signal signal) {
  for (Trial& trial : signal.trials)
    trial.read = [read = trial.read, n = trial.samples](Index begin, Index end) {
      Block block = read(n - end, n - begin);
      if (block.data && end > begin)
        block.data = static_cast<const char*>(block.data) + (end - begin - 1) * block.row_bytes;
      block.row_bytes = -block.row_bytes;
      return block;
    };
  return signal;
}

Model backward_half(const Model& model) {
  if (!model.backward()) refuse("the model has no backward model to compare; fit it with z and with one");
  ModelData data = model.psid().data();
  data.forward = data.backward;
  data.forward_P0 = std::exchange(data.backward_P0, {});
  data.trained_on = Backward::none;
  data.sums.reset();
  data.stable.reset();
  data.backward_start = {};
  data.W.resize(model.nz(), 0);
  data.Kf_refusal = "it is not learned for the backward model";
  return validated(std::move(data));
}

/// The truth's steady-state predictor, on signals centred as the learned model centres them.
Model predictor_of(const StochasticModel& truth, const Model& learned) {
  const StochasticModel::Parameters& p = truth.parameters();
  StateSpace s;
  s.A = p.A;
  s.B = p.B;
  s.Cy = p.Cy;
  s.Dy = p.Dy;
  s.Q = p.Q;
  s.R = p.R;
  s.S = p.S;
  return Model::from_parameters(s, learned.y_mean(), {}, learned.u_mean());
}

void require_same(const char* size, Index learned, Index truth) {
  if (learned != truth)
    refuse("the model has ", size, " = ", learned, " but the true one has ", truth,
           "; parameters can be compared only between models of the same sizes");
}

/// T, with the true states ~ T times the learned ones.
Mat change_of_basis(const Model& model, const StochasticModel& truth, const Signal& y, const Signal& u) {
  const Index nx = model.nx();
  const std::vector<Matrix> learned = decode(model, Decoder::states, y, u);
  const std::vector<Matrix> wanted = decode(predictor_of(truth, model), Decoder::states, y, u);
  Mat factor = Mat::Zero(2 * nx, 2 * nx);
  for (std::size_t t = 0; t < learned.size(); ++t)
    if (!learned[t].empty()) qr_update_copy(factor, beside(learned[t], wanted[t]));
  const auto require_independent = [&](const char* whose, In states) {
    Mat own = Mat::Zero(nx, nx);
    qr_update_copy(own, states);
    if (!(condition_number(own) < 1e12))
      refuse("the bases cannot be aligned: over this y, the ", whose, " model's ",
             counted(nx, "predicted state"),
             " do not vary independently; give a longer y, or remove the states that y does not show");
  };
  require_independent("learned", factor.leftCols(nx));
  require_independent("true", factor.topRightCorner(nx, nx));
  return least_squares(factor.leftCols(nx), factor.rightCols(nx)).transpose();
}

/// One direction's pair of models, and the map between their states.
struct Pair {
  Pair(const Model& fitted, const StochasticModel& given, const Signal& y, const Signal& u,
       Direction direction)
      : model(direction == Direction::forward ? fitted : backward_half(fitted)),
        truth(direction == Direction::forward ? given : given.backward()) {
    require_same("nx", model.nx(), truth.nx());
    require_same("ny", model.ny(), truth.ny());
    require_same("nu", model.nu(), truth.nu());
    if (model.nz() > 0) require_same("nz", model.nz(), truth.nz());
    require_recording({y, {}, u});
    T = direction == Direction::forward ? change_of_basis(model, truth, y, u)
                                        : change_of_basis(model, truth, reversed(y), reversed(u));
  }

  [[nodiscard]] StateSpace aligned() const {
    StateSpace s = model.data().forward;
    const Mat undo = solve(T, identity(T.rows()));
    for (Matrix* into_state : {&s.A, &s.B, &s.K, &s.S, &s.Gy}) *into_state = to_matrix(mul(T, *into_state));
    for (Matrix* from_state : {&s.A, &s.Cy, &s.Cz}) *from_state = to_matrix(mul(*from_state, undo));
    s.Q = to_matrix(sandwich(T, s.Q));
    return s;
  }

  Model model;
  StochasticModel truth;
  Mat T;
};

double relative(double error, double size) { return size > 0 ? error / size : error; }

double matrix_error(In learned, In truth) {
  return relative(Mat(to_mat(learned) - to_mat(truth)).norm(), to_mat(truth).norm());
}

double eigenvalue_error(In learned, In truth) {
  const auto found = eigenvalues(learned);
  const auto wanted = eigenvalues(truth);
  const Index n = truth.rows;
  const Indices partner = closest_pairing(found, wanted);
  double error = 0;
  double size = 0;
  for (Index j = 0; j < n; ++j) {
    error += std::norm(found[partner[j]] - wanted[j]);
    size += std::norm(wanted[j]);
  }
  return relative(std::sqrt(error), std::sqrt(size));
}

}  // namespace

StateSpace align(const Model& model, const StochasticModel& truth, const Signal& y, const Signal& u,
                 Direction direction) {
  return Pair(model, truth, y, u, direction).aligned();
}

std::vector<std::pair<std::string, double>> parameter_errors(const Model& model, const StochasticModel& truth,
                                                             const Signal& y, const Signal& u,
                                                             Direction direction) {
  const Pair pair(model, truth, y, u, direction);
  const StateSpace s = pair.aligned();
  const StochasticModel::Parameters& p = pair.truth.parameters();
  const StochasticModel::SteadyState gains = pair.truth.steady_state();
  std::vector<std::pair<std::string, double>> errors;
  const auto add = [&](const char* name, In learned, In wanted) {
    if (!learned.empty()) errors.emplace_back(name, matrix_error(learned, wanted));
  };
  add("A", s.A, p.A);
  add("Cy", s.Cy, p.Cy);
  add("Cz", s.Cz, p.Cz);
  add("B", s.B, p.B);
  add("Dy", s.Dy, p.Dy);
  add("Dz", s.Dz, p.Dz);
  add("K", s.K, gains.K);
  add("CzKf", s.CzKf, gains.CzKf);
  if (spectral_radius(p.A) < 1) {
    const StochasticModel::Covariances stationary = pair.truth.covariances();
    add("Gy", s.Gy, stationary.Gy);
    add("Sy", s.Sy, stationary.Sy);
  }
  errors.emplace_back("eigenvalues", eigenvalue_error(pair.model.data().forward.A, p.A));
  if (const Matrix* Kf = identified_Kf(pair.model.data())) add("Kf", mul(pair.T, *Kf), gains.Kf);
  return errors;
}

ShiftedModel fit_shifted(const Signal& y, const Signal& z, FitOptions options) {
  if (z.trials.empty()) refuse("z is missing, but the shifted baseline is trained to estimate it");
  Recording r{y, z, {}};
  require_recording(r);
  for (Trial& trial : r.y.trials) trial = trial.slice(std::min<Index>(1, trial.samples), trial.samples);
  for (Trial& trial : r.z.trials) trial = trial.slice(0, std::max<Index>(0, trial.samples - 1));
  options.backward = Backward::none;
  options.repair = false;
  try {
    return {fit(r.y, r.z, options)};
  } catch (const std::invalid_argument& error) {
    refuse_again("", error, " (the shift drops y's first sample and z's last in each trial)");
  }
}

Model moved_back(const Model& predictor) {
  if (predictor.nu() > 0) refuse("the shifted baseline does not take a model with inputs");
  ModelData data = predictor.psid().data();
  const StateSpace s = data.forward;
  data.forward.Cz = to_matrix(mul(s.Cz, s.A));
  data.forward.CzKf = to_matrix(mul(s.Cz, s.K));
  return validated(std::move(data));
}

Matrix filter(const ShiftedModel& model, View y) { return filter(moved_back(model.predictor), y); }

}  // namespace psidx
