#include "model/model.hpp"

#include <algorithm>
#include <cmath>

#include "linalg/covariance.hpp"
#include "model/decoders.hpp"
#include "model/noise.hpp"

namespace psidx {
namespace {

void require_state_space(const StateSpace& s, Index nx, Index ny, Index nz, Index nu) {
  require_matrix("A", s.A, nx, nx);
  require_matrix("B", s.B, nx, nu);
  require_matrix("Cy", s.Cy, ny, nx);
  require_matrix("Dy", s.Dy, ny, nu);
  require_matrix("Cz", s.Cz, nz, nx);
  require_matrix("Dz", s.Dz, nz, nu);
  require_matrix("K", s.K, nx, ny);
  require_matrix("CzKf", s.CzKf, nz, ny);
  require_matrix("Q", s.Q, nx, nx);
  require_matrix("R", s.R, ny, ny);
  require_matrix("S", s.S, nx, ny);
  require_matrix("Se", s.Se, ny, ny);
  require_matrix("Sy", s.Sy, ny, ny);
  require_matrix("Gy", s.Gy, nx, ny);
}

void require_names(const char* signal, const std::vector<std::string>& names, Index channels) {
  if (!names.empty() && size_of(names) != channels)
    refuse("the model has ", counted(size_of(names), "name"), " for ", counted(channels, "channel"), " of ",
           signal);
}

void require_channels_in_use(const Indices& channels, Index ny) {
  for (Index k = 0; k < size_of(channels); ++k)
    if (channels[k] <= (k ? channels[k - 1] : -1) || channels[k] >= ny)
      refuse("the model's channels in use are not among its ", ny, " in rising order");
}

std::shared_ptr<const Predictor> predictor_of(const StateSpace& s, const Mat& P0, const Indices& channels) {
  if (!absent(view(P0))) require_semidefinite("P0", require_symmetric("P0", view(P0), s.A.rows()));
  Gains gains;
  gains.K = pick_cols(s.K, channels);
  gains.Se = pick(s.Se, channels, channels);
  const Vec y_variance = pick(s.Sy, channels, channels).diagonal();
  return std::make_shared<Predictor>(system_of(s, channels), std::move(gains), y_variance, P0);
}

void require_psid(const ModelData& d) {
  const Model& psid = *d.psid;
  const bool same_signals =
      psid.ny() == d.y_mean.cols() && psid.nz() == d.z_mean.cols() && psid.nu() == d.u_mean.cols();
  if (!same_signals || psid.data().channels != d.channels ||
      (d.kind == Kind::stable && psid.nx() != d.forward.A.rows()) || d.trained_on != Backward::none)
    refuse("the model does not match the PSID model inside it");
}

void require_sums(const ModelData& d) {
  const TrainingSums& s = *d.sums;
  const Index nx = d.forward.A.rows();
  const Index ny = size_of(d.channels);
  const Index nz = d.z_mean.cols();
  if (!(s.count > 0 && s.count < HUGE_VAL)) refuse("the model's sums are of ", s.count, " samples");
  require_matrix("the sums of z's residual", view(s.rr), nz, nz);
  require_matrix("the sums of z's residual with the adjoint", view(s.r_mu), nz, nx);
  require_matrix("the adjoint's sums", view(s.mu_mu), nx, nx);
  require_matrix("the states' sums", view(s.Sp), nx, nx);
  require_matrix("the innovations' sums", view(s.Se), ny, ny);
  require_matrix("y's training mean", view(s.y.mean), ny);
  require_matrix("y's training covariance", view(s.y.covariance), ny, ny);
  require_matrix("z's training variance", view(s.z_variance), nz);
  require_matrix("the error bars' M", view(s.M), nz, nx);
  if (s.steady_errors.size())
    require_matrix("the steady errors", view(s.steady_errors), std::size(kDecodersOfZ), nz);
  if (s.whiteness.size() != ny || s.squared_correlation.size() != ny)
    refuse("the model's training whiteness is not of its ", counted(ny, "channel"), " in use");
}

void require_cleaning(const Cleaning& c, Index ny) {
  constexpr Index kLongestWindow = 4096;
  require_matrix("the gate's centre", view(c.centre), ny);
  require_matrix("the gate's size", view(c.size), ny);
  if (c.limit.size() != ny || !(c.limit.array() > 0 && c.size.array() > 0).all() || c.mean_window < 0 ||
      c.mean_window > kLongestWindow)
    refuse("the model's gate or its running mean is out of range");
}

void require_report(const ModelData& d) {
  const Report& r = d.report;
  const Index nx = d.forward.A.rows();
  if (r.n1 < 0 || r.n1 > nx || r.n3 < 0 || r.n3 >= nx)
    refuse("the model's report has n1 = ", r.n1, " and n3 = ", r.n3);
  if (r.warning_codes.size() != r.warnings.size())
    refuse("the model's report does not have a code for each warning");
  const auto require_scores = [](const std::vector<double>& scores, Index channels) {
    if (!scores.empty() && size_of(scores) != channels)
      refuse("the model's report has ", counted(size_of(scores), "score"), " for ",
             counted(channels, "channel"));
  };
  for (const auto* scores : {&r.r2_predict, &r.r2_filter, &r.r2_smooth, &r.r2_forward_backward,
                             &r.cv_r2_predict, &r.cv_r2_filter, &r.cv_r2_smooth})
    require_scores(*scores, d.z_mean.cols());
  for (const auto* scores : {&r.r2_predict_y, &r.r2_simulate}) require_scores(*scores, d.y_mean.cols());
}

void require_system(const System& s, Index inputs, Index outputs) {
  const Index n = s.nx();
  require_matrix("a blended system's A", view(s.A), n, n);
  require_matrix("a blended system's B", view(s.B), n, inputs);
  require_matrix("a blended system's Cz", view(s.Cz), outputs, n);
  require_matrix("a blended system's Dz", view(s.Dz), outputs, inputs);
}

void require_map(const StaticMap& map, Index nz) {
  if (!map) return;
  require_matrix("a static map's centre", view(map.centre), nz);
  require_matrix("a static map's shifts", view(map.shifts));
  require_matrix("a static map's slopes", view(map.slopes), nz, map.shifts.size());
  require_matrix("a static map's weights", view(map.weights), map.features(), nz);
  if (map.shifts.size() == 0) refuse("a static map has no features");
}

/// Checks a tuned model's blend, and derives what follows from it.
void complete_blend(ModelData& model) {
  Blend& b = model.blend;
  const ModelData& psid = model.psid->data();
  if (!psid.backward_predictor) refuse("a tuned model's PSID model must have a backward model");
  const Index nz = model.z_mean.cols();
  const double shares[] = {b.filter_share, b.smoother_share};
  require_matrix("PSID's shares", {shares, 1, 2});
  require_matrix("the smoother's offset", view(b.offset), nz);
  for (const System* s : {&b.past, &b.future}) require_system(*s, psid.forward_predictor->ns, nz);
  if (!b.cells.chains.empty()) require_cells(b.cells, psid.forward_predictor->ns, nz);
  model.report.nonlinear.clear();
  for (Decoder decoder : kDecodersOfZ) {
    const DecoderTraits& traits = traits_of(decoder);
    require_map(b.*traits.map, nz);
    if (b.*traits.map || b.cells.*traits.cells) model.report.nonlinear.emplace_back(traits.name);
  }
  b.forward = std::make_shared<Predictor>(augmented(*psid.forward_predictor, b.past));
  b.backward = std::make_shared<Predictor>(augmented(*psid.backward_predictor, b.future));
}

TrainingSums implied_sums(const ModelData& d) {
  const Predictor& p = *d.forward_predictor;
  const Mat& P = error_covariance(d).P;
  TrainingSums sums;
  sums.rr = sandwich(d.forward.Cz, P);
  // An unstable A has no stationary state, so P stands in, as it does for Sy.
  sums.Sp = solve_lyapunov(p.system.A, sandwich(p.gains.K, p.gains.Se)).value_or(P);
  sums.Se = p.gains.Se;
  sums.y = {Vec::Zero(p.ny), pick(d.forward.Sy, d.channels, d.channels)};
  sums.M = d.M;
  sums.whiteness = Vec::Ones(p.ny);
  sums.squared_correlation = Vec::Zero(p.ny);
  return sums;
}

}  // namespace

void require_dt(std::optional<double> dt) {
  if (dt && !(*dt > 0 && std::isfinite(*dt)))
    refuse("dt is ", *dt, ", but must be a positive number of seconds");
}

Model validated(ModelData d) {
  const Index nx = d.forward.A.rows();
  const Index ny = d.y_mean.cols();
  const Index nz = d.z_mean.cols();
  const Index nu = d.u_mean.cols();
  if (nx < 1 || d.channels.empty()) refuse("a model needs at least one state and one channel of y");
  if (d.trained_on < Backward::residual || d.trained_on > Backward::none)
    refuse("the model's kind of backward model is unknown");
  const bool has_backward = d.trained_on != Backward::none;
  require_channels_in_use(d.channels, ny);
  require_matrix("y_mean", d.y_mean, 1);
  require_matrix("z_mean", d.z_mean, 1);
  require_matrix("u_mean", d.u_mean, 1);
  require_state_space(d.forward, nx, ny, nz, nu);
  if (has_backward) require_state_space(d.backward, nx, ny, nz, nu);
  if (d.stable) require_state_space(*d.stable, nx, ny, nz, nu);
  if (d.cleaning) require_cleaning(*d.cleaning, ny);
  require_matrix("M", view(d.M), nz, nx);
  require_matrix("W", view(d.W), nz, has_backward ? 1 + ny + nu + 4 * nx : 0);
  if (d.Kf_refusal.empty()) require_matrix("Kf", d.Kf, nx, ny);
  require_names("y", d.y_names, ny);
  require_names("z", d.z_names, nz);
  require_names("u", d.u_names, nu);
  require_dt(d.dt);
  require_report(d);
  if (d.psid) require_psid(d);
  if (d.sums) require_sums(d);
  if (!std::includes(d.channels.begin(), d.channels.end(), d.dead.begin(), d.dead.end()))
    refuse("the model's dead channels are not among those in use");

  d.forward_predictor = predictor_of(d.forward, d.forward_P0, d.channels);
  d.gap_predictor = d.stable ? predictor_of(*d.stable, d.forward_P0, d.channels) : d.forward_predictor;
  d.backward_predictor = has_backward ? predictor_of(d.backward, d.backward_P0, d.channels) : nullptr;
  d.kept_P = std::make_shared<KeptErrorCovariance>();
  d.report.initial_state = d.forward_P0.size() ? "estimated" : "zero";
  d.report.stable = d.psid.has_value();
  if (d.kind == Kind::tuned) complete_blend(d);
  if (d.backward_start.size()) {
    if (d.kind != Kind::tuned && !has_backward)
      refuse("the model has a start for a backward model, but no such model");
    const bool tuned = d.kind == Kind::tuned;
    require_matrix("the backward model's start", view(d.backward_start), tuned ? d.blend.backward->nx : nx,
                   (tuned ? d.blend.forward->nx : nx) + d.forward_predictor->ns);
    if (d.forward_P0.size() || d.backward_P0.size())
      d.backward_start = {};  // each direction estimates its own
  }
  return Model(std::make_shared<ModelData>(std::move(d)));
}

Model with_notes(const Model& model, std::string notes) {
  auto data = std::make_shared<ModelData>(model.data());
  if (data->psid) data->psid = with_notes(*data->psid, notes);
  data->notes = std::move(notes);
  return Model(std::move(data));
}

Model with_initial_covariance(const Model& model, View P0) {
  ModelData data = model.data();
  data.forward_P0 = to_mat(P0);
  return validated(std::move(data));
}

System system_of(const StateSpace& s, const Indices& channels) {
  System system;
  system.A = to_mat(s.A);
  system.B = to_mat(s.B);
  system.Cy = pick_rows(s.Cy, channels);
  system.Dy = pick_rows(s.Dy, channels);
  system.Q = to_mat(s.Q);
  system.R = pick(s.R, channels, channels);
  system.S = pick_cols(s.S, channels);
  return system;
}

void set_covariances(StateSpace& s, In states) {
  const Mat predicted = solve_lyapunov(s.A, sandwich(s.K, s.Se)).value_or(to_mat(states));
  s.Sy = to_matrix(Mat(sandwich(s.Cy, predicted) + to_mat(s.Se)));
  s.Gy = to_matrix(Mat(mul(s.A, predicted, In(s.Cy).t()) + mul(s.K, s.Se)));
}

Model::Model(std::shared_ptr<const ModelData> data) : data_(std::move(data)) {}

Index Model::nx() const { return data_->forward.A.rows(); }
Index Model::ny() const { return data_->y_mean.cols(); }
Index Model::nz() const { return data_->z_mean.cols(); }
Index Model::nu() const { return data_->u_mean.cols(); }
std::optional<double> Model::dt() const { return data_->dt; }
Model Model::psid() const { return data_->psid.value_or(*this); }
const StateSpace* Model::backward() const {
  const ModelData& d = data_->reader_of_z();
  return d.trained_on == Backward::none ? nullptr : &d.backward;
}
const Matrix& Model::y_mean() const { return data_->y_mean; }
const Matrix& Model::z_mean() const { return data_->z_mean; }
const Matrix& Model::u_mean() const { return data_->u_mean; }
const std::vector<std::string>& Model::y_names() const { return data_->y_names; }
const std::vector<std::string>& Model::z_names() const { return data_->z_names; }
const std::vector<std::string>& Model::u_names() const { return data_->u_names; }
const Report& Model::report() const { return data_->report; }

const Matrix& Model::Kf() const {
  if (const Matrix* Kf = identified_Kf(*data_)) return *Kf;
  refuse("Kf is not identifiable: ", data_->Kf_refusal);
}

void refuse_without_sums(const char* wanted) {
  refuse(wanted,
         " needs sums of the training data, which this model lacks because an earlier release of psidx saved "
         "it; refit the model");
}

TrainingSums sums_of(const ModelData& d, const char* wanted) {
  if (d.sums) return *d.sums;
  if (!d.filter_refusal.empty()) refuse(wanted, " is not possible: ", d.filter_refusal);
  if (d.kind != Kind::given) refuse_without_sums(wanted);
  return implied_sums(d);
}

}  // namespace psidx
