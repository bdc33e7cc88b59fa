#include "fit/fitter.hpp"

#include <cmath>

#include "base/errors.hpp"
#include "base/threads.hpp"
#include "fit/doubts.hpp"
#include "fit/start.hpp"
#include "fit/validate.hpp"

namespace psidx {
namespace {

std::vector<double> as_list(const Vec& v) { return {v.begin(), v.end()}; }

/// The rest of a fit, once its forward model is chosen.
class Job {
 public:
  Job(const Recording& recording, Forward& forward, Report report)
      : recording_(recording),
        forward_(forward),
        setting_(forward_.setting()),
        options_(setting_.options),
        screened_(setting_.screened),
        recursion_(*forward_.dynamics.recursion),
        pass_(forward_.pass),
        bearable_cost_(forward_.start_is_open() ? HUGE_VAL : bearable_start_cost(forward_)),
        report_(model_.report = std::move(report)) {}

  /// Nothing if the start from x = 0 proves to cost some decoder more than is bearable.
  std::optional<Model> run(bool smoother) {
    report_forward();
    const Index nx = options_.nx, nz = screened_.z_mean.size();
    model_.M.setZero(nz, nx), model_.W.resize(nz, 0);
    model_.Kf_refusal = "from y alone only K can be learned; fit with z";
    if (nz > 0) read_out_filter();
    model_.forward = expand(forward_.dynamics, filter_, screened_), model_.forward_P0 = recursion_.P0;
    if (nz == 0)
      weigh_start(recursion_, forward_.dynamics.system.Sx, recursion_.Cy,
                  screened_.spread.head(recursion_.ny));
    if (nz > 0 && smoother && bearable_) read_out_smoothers();
    if (!bearable_) return std::nullopt;

    model_.channels = pass_.y_channels;
    set_means();
    model_.y_names = recording_.y.names, model_.z_names = recording_.z.names,
    model_.u_names = recording_.u.names;
    return validated(std::move(model_));
  }

 private:
  void warn(const std::vector<std::string>& warnings) {
    report_.warnings.insert(report_.warnings.end(), warnings.begin(), warnings.end());
  }

  /// The pass's centre, in all the recording's channels.
  void set_means() {
    const Vec moved = pass_.centre - screened_.pass.centre;
    const Vec y_mean = screened_.y_mean + apply(screened_.y_from_used, moved.head(pass_.ny()));
    Vec z_mean = screened_.z_mean;
    z_mean(pass_.z_channels) += moved.tail(size_of(pass_.z_channels));
    model_.y_mean = to_matrix(y_mean.transpose()), model_.z_mean = to_matrix(z_mean.transpose());
    model_.u_mean = to_matrix(screened_.u_mean.transpose());
  }

  void weigh_start(const Recursion& model, const Mat& states, In readout, const Vec& spreads) {
    if (bearable_cost_ < HUGE_VAL) bearable_ &= start_cost(model, states, readout, spreads) <= bearable_cost_;
  }

  /// For an estimate of z from the states at `first`.
  void weigh_start(const Recursion& model, const Features& f, Index first, In readout) {
    if (bearable_cost_ == HUGE_VAL) return;  // spares ordinary fits the covariance
    weigh_start(model, f.covariance(first, model.nx), readout, setting_.z_spreads());
  }

  void report_forward() {
    const Factored& f = forward_.basis().forward;
    const Dynamics& d = forward_.dynamics;
    report_.factorization = f.qr ? "qr" : "cholesky", report_.factorization_reason = f.reason;
    report_.condition = f.condition, report_.ridge = f.ridge;
    report_.singular_values_z = as_list(d.system.singular_values_z);
    report_.singular_values_y = as_list(d.system.singular_values_y);
    for (const auto& mode : forward_.modes) report_.radius_A = std::max(report_.radius_A, std::abs(mode));
    report_.radius_F = d.gain.radius, report_.riccati_residual = d.gain.residual;
    warn(f.warnings), warn(d.warnings);
    warn_of_instability(report_);
    if (!options_.standardize) warn_of_units(report_, recording_, screened_);
    if (const Index full = screened_.shape.length() * screened_.shape.nu; full > 0)
      warn_of_poor_inputs(report_, forward_.projector().input_rank(), full);
  }

  std::vector<double> scores(const Features& features, const Mat& residual) const {
    std::vector<double> all(screened_.z_mean.size(), NAN);
    const Vec r2 = features.r2(residual);
    for (Index k = 0; k < r2.size(); ++k) all[pass_.z_channels[k]] = r2[k];
    return all;
  }

  void read_out_filter() {
    const Recursion& r = recursion_;
    const Features& f = forward_.features();
    Mat given;
    if (Basis& basis = forward_.basis(); options_.detail.cz_from_windows)
      given = basis.identifier.read_out(forward_.dynamics.system,
                                        forward_.projector().z_now(basis.forward.projection.factor));
    filter_ = regress_filter(f, r, 0, f.z(), setting_.z_weights(), given);
    Mat gamma_kf = filter_.CzKf;
    std::optional<Features> ahead;
    if (const Index leads = options_.filter_horizon - 1; leads > 0) {
      ahead = forward_.regress(leads);
      gamma_kf = regress_leads(*ahead, r, filter_, leads, setting_.z_weights());
      filter_.CzKf = gamma_kf.topRows(filter_.Cz.rows());
    }
    const Features &before = forward_.causal_features(false), &after = forward_.causal_features(true);
    report_.r2_predict = scores(before, predict_residual(before, filter_, 0, before.z()));
    report_.r2_filter = scores(after, filter_residual(after, r, filter_, 0, after.z()));
    weigh_start(r, f, 0, filter_.Cz), weigh_start(r, f, 0, filter_.on_state(r));
    const FilterGain gain = solve_filter_gain(ahead ? *ahead : f, r, filter_, gamma_kf, report_);
    model_.Kf_refusal = gain.refusal;
    model_.Kf = to_matrix(scatter(gain.Kf, range(0, r.nx), r.nx, pass_.y_channels, screened_.y_mean.size()));
  }

  Dynamics identify_backward() {
    Basis& basis = forward_.basis();
    Projector& projector = forward_.projector();
    if (!basis.backward) basis.backward = projector.backward(basis.forward);
    Factored& b = *basis.backward;
    if (b.qr != basis.forward.qr) report_.factorization_reason += "; QR for the backward model: " + b.reason;
    if (b.deficient)
      warn({text("the backward model's lagged past has deficient rank, so ridge = ", b.ridge, " was used")});
    Moments residual;
    if (options_.backward == Backward::residual && report_.n1 > 0) {
      pass_.kind = Pass::Kind::moments, pass_.first = pass_.ny();
      pass_.readout = filter_readout(filter_.Cz, filter_.Dz, filter_.CzKf, recursion_.Cy, recursion_.Dy);
      residual = complete(setting_.runner, pass_).moments;
    }
    b.projection.z =
        projector.z_coordinates(b.projection.factor, residual.window ? residual : projector.moments(), true);
    Dynamics backward = with_gain(setting_.identifier(b.projection, 0).identify(options_.nx, report_.n1),
                                  screened_, "backward model", forward_.assumed_noise);
    if (forward_.start_is_open()) {  // in two rounds, as for the forward model
      backward.open_start(backward.system.Sx), pass_.backward = backward.track();
      backward.open_start(forward_.regress().covariance(options_.nx, options_.nx));
    }
    return backward;
  }

  void read_out_smoothers() {
    const Index nx = options_.nx, ny = screened_.y_mean.size(), nu = screened_.u_mean.size(),
                nz = screened_.z_mean.size();
    const bool both = options_.backward != Backward::none;
    Dynamics backward;
    if (both) {
      backward = identify_backward();
      warn(backward.warnings);
      pass_.backward = backward.track();
    }
    pass_.adjoints = true;
    const Features f = forward_.regress();
    const Mat residual = filter_residual(f, recursion_, filter_, 0, f.z());
    const SmootherReadout fused = regress_smoother(f, recursion_, residual, both);
    report_.r2_smooth = scores(f, fused.residual);
    model_.M = scatter(fused.M, pass_.z_channels, nz, range(0, nx), nx);
    // An error in x leaves -J_total F times it in lambda.
    const auto through = [&](const Recursion& r, In on_x, In on_lambda) -> Mat {
      return to_mat(on_x) - mul(on_lambda, r.J_total, r.F);
    };
    Mat on_forward = through(recursion_, filter_.on_state(recursion_), fused.M);
    const auto fusing = [&](Index block) { return fused.W.rightCols(4 * nx).middleCols(block * nx, nx); };
    if (both) on_forward += through(recursion_, fusing(0), fusing(1));
    weigh_start(recursion_, f, 0, on_forward);
    if (!both) return;
    weigh_start(*backward.recursion, f, 2 * nx, through(*backward.recursion, fusing(2), fusing(3)));

    Indices columns{0};
    for (Index c : pass_.y_channels) columns.push_back(1 + c);
    for (Index c : pass_.u_channels) columns.push_back(1 + ny + c);
    for (Index k = 0; k < 4 * nx; ++k) columns.push_back(1 + ny + nu + k);
    model_.W = scatter(fused.W, pass_.z_channels, nz, columns, 1 + ny + nu + 4 * nx);

    const bool on_residual = options_.backward == Backward::residual;
    const In target = on_residual ? In(residual) : f.z();
    const FilterReadout readout =
        regress_filter(f, *backward.recursion, 2 * nx, target, setting_.z_weights());
    const Mat left = filter_residual(f, *backward.recursion, readout, 2 * nx, target);
    report_.r2_forward_backward = scores(f, on_residual ? left : Mat((left + residual) / 2));
    weigh_start(*backward.recursion, f, 2 * nx, readout.on_state(*backward.recursion));
    model_.backward = expand(backward, readout, screened_), model_.backward_P0 = backward.recursion->P0;
    model_.trained_on = options_.backward;
  }

  const Recording& recording_;
  Forward& forward_;
  const Setting& setting_;
  const FitOptions& options_;
  const Screened& screened_;
  const Recursion& recursion_;
  Pass& pass_;
  const double bearable_cost_;
  bool bearable_ = true;
  ModelData model_;
  Report& report_;
  FilterReadout filter_;
};

}  // namespace

Model Fitter::fit(const FitOptions& options, Extent extent) {
  validate(options, recording_);
  const SharedProducts products(options.execution.threads);
  if (!screened_) {
    auto [screened, moments] = screen(recording_, options, runner_);
    screened_ = std::move(screened);
    projector_ =
        std::make_shared<Projector>(*screened_, runner_, options, screened_->pass, std::move(moments));
  }
  Report report = screened_->report;
  require_windows(report.windows_used, report.windows_skipped, options.nx, screened_->shape,
                  screened_->pass.layout.lengths);
  report.nx = options.nx, report.n1 = checked_n1(options, screened_->shape, report.warnings);
  const Setting setting{runner_, *screened_, options, report.n1, extent == Extent::reported ? 4 : 0};
  if (!basis_ || basis_->asked_ridge != options.ridge) {
    basis_.reset();
    basis_ = std::make_shared<Basis>(projector_->forward(options.ridge), setting);
  }
  Forward forward(setting, projector_, basis_);
  // Two rounds of expectation and refitting for y's scattered holes.
  if (screened_->pass.tolerant && screened_->y_holes > 0)
    for (int round = 0; round < 2; ++round) forward = forward.refilled();
  const bool smoother = extent != Extent::causal;
  if (!needs_open_start(forward))
    if (std::optional<Model> model = Job(recording_, forward, report).run(smoother)) return *model;
  forward = open_start(forward, report.warnings);
  return *Job(recording_, forward, std::move(report)).run(smoother);
}

Model fit(const Signal& y, const Signal& z, const FitOptions& options, const Signal& u) {
  const Recording recording{y, z, u};
  return Fitter(recording, local_runner(recording, options.execution)).fit(options);
}

}  // namespace psidx
