#include "fit/fitter.hpp"

#include <cmath>

#include "errors.hpp"
#include "fit/validate.hpp"
#include "linalg/sharing.hpp"

namespace psidx {
namespace {

Vec weights_of(const Vec& spreads, bool standardize) {
  return standardize ? Vec(spreads.cwiseInverse()) : Vec(Vec::Ones(spreads.size()));
}

Vec z_spreads(const Screened& s) { return s.spread.tail(size_of(s.pass.z_channels)); }

Identifier identifier_of(const Projection& projection, const Screened& s, bool standardize, Index spare) {
  return {projection, s.shape, weights_of(s.spread.head(s.shape.ny), standardize),
          weights_of(pick_rows(z_spreads(s), s.z_future), standardize), spare};
}

Track track_of(const Dynamics& dynamics) { return {dynamics.recursion, {}, false, {}}; }

std::vector<double> as_list(const Vec& v) { return {v.begin(), v.end()}; }

}  // namespace

Fitter::Basis::Basis(Projector& projector, double asked, const Screened& screened, const FitOptions& options,
                     Index spare)
    : ridge(asked),
      forward(projector.forward(asked)),
      identifier(identifier_of(forward.projection, screened, options.standardize, spare)) {}

/// One fit's way through the passes.
class Fitter::Job {
 public:
  Job(Fitter& fitter, const FitOptions& options, Extent extent)
      : recording_(fitter.recording_),
        runner_(fitter.runner_),
        options_(options),
        screened_(*fitter.screened_),
        spare_(extent == Extent::reported ? 4 : 0),
        smoother_(extent != Extent::causal),
        report_(model_.report = screened_.report),
        z_weights_(weights_of(z_spreads(screened_), options.standardize)),
        projector_(fitter.projector_) {
    report_.nx = options.nx;
    report_.n1 = checked_n1(options, screened_.shape, report_.warnings);
    if (!fitter.basis_ || fitter.basis_->ridge != options.ridge) {
      fitter.basis_.reset();
      fitter.basis_ = basis_for(options.ridge);
    }
    basis_ = fitter.basis_;
  }

  Model run() {
    identify_forward();
    if (screened_.pass.tolerant && screened_.y_holes > 0) refill();
    start_tracks();
    if (basis_->forward.qr && basis_->forward.ridge < kRankRidge) guard_against_noise_free();
    report_forward();

    const Index nx = options_.nx, nz = screened_.z_mean.size();
    model_.M.setZero(nz, nx), model_.W.resize(nz, 0);
    model_.Kf_refusal = "from y alone only K can be learned; fit with z";
    if (nz > 0) read_out_filter();
    model_.forward = expand(forward_, filter_, screened_);
    if (nz > 0 && smoother_) read_out_smoothers();

    model_.channels = pass_.y_channels;
    model_.y_mean = to_matrix(screened_.y_mean.transpose()),
    model_.z_mean = to_matrix(screened_.z_mean.transpose());
    model_.u_mean = to_matrix(screened_.u_mean.transpose());
    model_.y_names = recording_.y.names, model_.z_names = recording_.z.names,
    model_.u_names = recording_.u.names;
    return seal(std::move(model_));
  }

 private:
  std::shared_ptr<Basis> basis_for(double ridge) {
    return std::make_shared<Basis>(*projector_, ridge, screened_, options_, spare_);
  }

  void warn(const std::vector<std::string>& warnings) {
    report_.warnings.insert(report_.warnings.end(), warnings.begin(), warnings.end());
  }

  /// Whether a ridge had to stand in for noise that the data lacks.
  [[nodiscard]] bool settle() const {
    return basis_->forward.ridge == kRankRidge && options_.ridge < kRankRidge;
  }

  void identify_forward() {
    forward_ = with_gain(basis_->identifier.identify(options_.nx, report_.n1), screened_, "model", settle());
  }

  /// Two rounds of expectation and refitting for y's scattered holes.
  void refill() {
    for (int round = 0; round < 2; ++round) {
      Pass pass = screened_.pass;
      pass.weights.head(pass.ny()).setOnes();
      pass.filler = track_of(forward_), pass.covariance = true;
      Summary sums = complete(runner_, pass);
      pass.covariance = false;
      projector_ = std::make_shared<Projector>(screened_, runner_, options_, pass, std::move(sums.moments),
                                               sums.products);
      basis_ = basis_for(options_.ridge);
      identify_forward();
    }
  }

  void start_tracks() {
    pass_ = projector_->pass();
    pass_.forward = track_of(forward_);
    if (screened_.y_holes > 0 && !pass_.filler.model) pass_.filler = pass_.forward;
    features_.reset();
  }

  Features regress(Index leads = 0) {
    pass_.kind = Pass::Kind::regression;
    pass_.leads = leads, pass_.triangular = basis_->forward.qr || leads > 0,
    pass_.sample_gram = screened_.gaps;
    // Rows that have all of z need no making up for its holes.
    const Vec weights = pass_.weights;
    if (pass_.whole_z) pass_.weights.resize(0);
    Features features(pass_, complete(runner_, pass_), projector_->moments());
    pass_.weights = weights;
    if (!(features.count() > double(options_.nx)))
      refuse("too few samples: only ", std::round(features.count()), " rows have all of z measured",
             leads > 0 ? text(" for filter_horizon = ", leads + 1, " samples on end") : "");
    return features;
  }

  const Features& forward_features() {
    if (!features_) features_ = regress();
    return *features_;
  }

  /// The share of y's variance that the predictor leaves on the training data, and that it expects to.
  std::pair<double, double> one_step_errors() {
    const Vec units = screened_.spread.head(pass_.ny()).cwiseInverse();
    const Features& f = forward_features();
    return {scaled(f.innovations(*forward_.recursion, 0), {}, units).squaredNorm() / f.count() /
                double(units.size()),
            scaled(forward_.gain.Se, units, units).diagonal().mean()};
  }

  /// On noise-free data the gain is set by rounding error, and the predictor may never shake off its start.
  /// No condition number tells that from low-pass data with real noise, but running the predictor does.
  void guard_against_noise_free() {
    const auto [error, expected] = one_step_errors();
    if (error < 1e-3 || error < 10 * expected) return;
    auto kept = std::make_tuple(basis_, forward_, pass_, features_);
    basis_ = basis_for(kRankRidge);
    identify_forward();
    start_tracks();
    if (one_step_errors().first > 0.5 * error)
      std::tie(basis_, forward_, pass_, features_) = std::move(kept);
    else
      report_.warnings.push_back(
          text("y is so nearly free of noise that the predictor does not settle from its start, "
               "so ridge = ",
               kRankRidge, " was used"));
  }

  void warn_of_units(const char* name, const Signal& signal, const Indices& channels, const Vec& spreads) {
    Index least = 0, greatest = 0;
    const double ratio = spreads.maxCoeff(&greatest) / spreads.minCoeff(&least);
    if (options_.standardize || ratio <= 100) return;
    report_.warnings.push_back(
        text("the spread of ", name, "'s ", channel_label(signal, channels[greatest]), " is ", ratio,
             " times that of its ", channel_label(signal, channels[least]),
             ", and the fit weighs channels by their units; use standardize to weigh them equally"));
  }

  void report_forward() {
    const Factored& f = basis_->forward;
    const WindowShape& shape = screened_.shape;
    report_.factorization = f.qr ? "qr" : "cholesky", report_.factorization_reason = f.reason;
    report_.condition = f.condition, report_.ridge = f.ridge;
    report_.singular_values_z = as_list(forward_.system.singular_values_z);
    report_.singular_values_y = as_list(forward_.system.singular_values_y);
    report_.radius_A = forward_.radius, report_.radius_F = forward_.gain.radius;
    report_.riccati_residual = forward_.gain.residual;
    warn(f.warnings), warn(forward_.warnings);
    // The backward model's A is never run without its gain, so its radius does not matter.
    if (const double excess = forward_.radius - 1; excess >= 0)
      report_.warnings.push_back(
          text("the model is unstable: A has spectral radius ",
               excess < 1e-3 ? text("1 + ", excess) : text(1 + excess),
               ". Its estimates stay finite, since its predictor is stable, but do not simulate it; remove "
               "drift from the data, lower nx or use a ridge"));
    if (options_.nx > report_.n1)
      warn_of_units("y", recording_.y, pass_.y_channels, screened_.spread.head(shape.ny));
    if (report_.n1 > 0 || shape.nz > options_.nx)
      warn_of_units("z", recording_.z, pass_.z_channels, z_spreads(screened_));
    if (const Index full = shape.length() * shape.nu, rank = full ? projector_->input_rank() : 0; rank < full)
      report_.warnings.push_back(
          text("u is too poor to identify the system: its ", full, " lagged values have rank ", rank,
               ", as with a few sinusoids or a delayed copy. B, Dy and Dz hold only for inputs like "
               "this one; use steps, pulses or noise"));
  }

  std::vector<double> scores(const Features& features, const Mat& residual) const {
    std::vector<double> all(screened_.z_mean.size(), NAN);
    const Vec r2 = features.r2(residual);
    for (Index k = 0; k < r2.size(); ++k) all[pass_.z_channels[k]] = r2[k];
    return all;
  }

  /// The filter's estimate as coefficients on [y, u] and on x.
  Readout filter_readout() const {
    const Recursion& r = *forward_.recursion;
    Readout out{
        mul(r.innovation, filter_.CzKf.transpose()), (filter_.Cz - mul(filter_.CzKf, r.Cy)).transpose(), {}};
    out.on_samples.bottomRows(r.ns - r.ny) += filter_.Dz.transpose();
    return out;
  }

  Mat filter_residual(const Features& f) const {
    const Readout readout = filter_readout();
    return to_mat(f.z()) - mul(f.samples(), readout.on_samples) -
           mul(f.states(0, options_.nx), readout.on_states);
  }

  void read_out_filter() {
    const Recursion& r = *forward_.recursion;
    const Features& f = forward_features();
    Mat given;
    if (options_.detail.cz_from_windows)
      given =
          basis_->identifier.read_out(forward_.system, projector_->z_now(basis_->forward.projection.factor));
    filter_ = regress_filter(f, r, 0, f.z(), z_weights_, forward_.start_up, given);
    Mat gamma_kf = filter_.CzKf;
    std::optional<Features> ahead;
    if (const Index leads = options_.filter_horizon - 1; leads > 0) {
      ahead = regress(leads);
      gamma_kf = regress_leads(*ahead, r, filter_, leads, z_weights_);
      filter_.CzKf = gamma_kf.topRows(filter_.Cz.rows());
    }
    report_.r2_predict = scores(f, filter_.predict_residual),
    report_.r2_filter = scores(f, filter_residual(f));
    const FilterGain gain = solve_filter_gain(ahead ? *ahead : f, r, filter_, gamma_kf, report_);
    model_.Kf_refusal = gain.refusal;
    model_.Kf =
        to_matrix(spread_out(gain.Kf, range(0, r.nx), r.nx, pass_.y_channels, screened_.y_mean.size()));
  }

  Dynamics identify_backward() {
    if (!basis_->backward) basis_->backward = projector_->backward(basis_->forward);
    Factored& b = *basis_->backward;
    if (b.qr != basis_->forward.qr)
      report_.factorization_reason += "; QR for the backward model: " + b.reason;
    if (b.ridge != basis_->forward.ridge) warn(b.warnings);
    Moments residual;
    if (options_.backward == Backward::residual && report_.n1 > 0) {
      pass_.kind = Pass::Kind::moments;
      pass_.first = pass_.ny(), pass_.readout = filter_readout();
      residual = complete(runner_, pass_).moments;
    }
    b.projection.z = projector_->z_coordinates(b.projection.factor,
                                               residual.window ? residual : projector_->moments(), true);
    return with_gain(
        identifier_of(b.projection, screened_, options_.standardize, 0).identify(options_.nx, report_.n1),
        screened_, "backward model", settle());
  }

  void read_out_smoothers() {
    const Index nx = options_.nx, ny = screened_.y_mean.size(), nu = screened_.u_mean.size(),
                nz = screened_.z_mean.size();
    const bool both = options_.backward != Backward::none;
    Dynamics backward;
    if (both) {
      backward = identify_backward();
      warn(backward.warnings);
      pass_.backward = track_of(backward);
    }
    pass_.adjoints = true;
    const Features f = regress();
    const Mat residual = filter_residual(f);
    const SmootherReadout fused = regress_smoother(f, *forward_.recursion, residual, both, forward_.start_up);
    report_.r2_smooth = scores(f, fused.residual);
    model_.M = spread_out(fused.M, pass_.z_channels, nz, range(0, nx), nx);
    if (!both) return;

    Indices columns{0};
    for (Index c : pass_.y_channels) columns.push_back(1 + c);
    for (Index c : pass_.u_channels) columns.push_back(1 + ny + c);
    for (Index k = 0; k < 4 * nx; ++k) columns.push_back(1 + ny + nu + k);
    model_.W = spread_out(fused.W, pass_.z_channels, nz, columns, 1 + ny + nu + 4 * nx);

    const bool on_residual = options_.backward == Backward::residual;
    const FilterReadout readout = regress_filter(
        f, *backward.recursion, 2 * nx, on_residual ? In(residual) : f.z(), z_weights_, backward.start_up);
    report_.r2_forward_backward =
        scores(f, on_residual ? readout.filter_residual : Mat((readout.filter_residual + residual) / 2));
    model_.backward = expand(backward, readout, screened_);
    model_.trained_on = options_.backward;
  }

  const Recording& recording_;
  const Runner& runner_;
  const FitOptions& options_;
  const Screened& screened_;
  const Index spare_;
  const bool smoother_;
  ModelData model_;
  Report& report_;
  const Vec z_weights_;
  std::shared_ptr<Projector> projector_;
  std::shared_ptr<Basis> basis_;
  Pass pass_;
  Dynamics forward_;
  std::optional<Features> features_;
  FilterReadout filter_;
};

Model Fitter::fit(const FitOptions& options, Extent extent) {
  validate(options, recording_);
  const SharedProducts products(options.execution.threads);
  if (!screened_) {
    auto [screened, moments] = screen(recording_, options, runner_);
    screened_ = std::move(screened);
    projector_ =
        std::make_shared<Projector>(*screened_, runner_, options, screened_->pass, std::move(moments));
  }
  const Report& seen = screened_->report;
  require_windows(seen.windows_used, seen.windows_skipped, options.nx, screened_->shape,
                  screened_->pass.layout.lengths);
  return Job(*this, options, extent).run();
}

Model fit(const Signal& y, const Signal& z, const FitOptions& options, const Signal& u) {
  const Recording recording{y, z, u};
  return Fitter(recording, local_runner(recording, options.execution)).fit(options);
}

}  // namespace psidx
