#include "base/machine.hpp"
#include "fit/fit.hpp"
#include "model/decode.hpp"
#include "model/decoders.hpp"
#include "passes/innovations.hpp"
#include "passes/summary.hpp"
#include "psid/readouts.hpp"

namespace psidx {
namespace {

/// An input with no effect simulates with an R2 a little under zero, but not under this.
constexpr double kPoorSimulation = -0.1;

/// The innovations' whiteness is measured on an excerpt. All of a long recording would add a fifth to the
/// fit's time.
constexpr Index kShortestExcerpt = 1000;
constexpr Index kSamplesPerExcerptRow = 64;
/// A noise-free sinusoid's modes lie on the unit circle to within this.
constexpr double kRadiusRounding = 1e-6;
/// A mode that grows under e-fold over the whole recording is an integrator or a sinusoid.
constexpr double kUnseenGrowth = 1;
/// Growth is real if the unstable A forecasts y this far ahead with under this share of the stable one's
/// error.
constexpr Index kForecastSteps = 25;
constexpr double kClearlyBetter = 0.9;
/// In z's R2.
constexpr double kWorthAZeroStart = 0.02;

/// Set-aside channels get no gain. Those of y that the others determine are still predicted.
StateSpace state_space(const Recording& recording, const Screened& data, const Predictor& predictor,
                       const FilterReadout& readout, const Mat& Sx) {
  const System& system = predictor.system;
  const Gains& gains = predictor.gains;
  const Reading& used = data.reading;
  const Mat& follows = data.y_from_used;
  const Index nx = system.nx();
  const Index ny = channels_of(recording.y);
  const Index nu = channels_of(recording.u);
  const Index nz = channels_of(recording.z);
  const Indices states = range(0, nx);
  const bool all_used = used.ny() == ny;  // then `follows` is the identity, and its products are spared
  StateSpace s;
  s.A = to_matrix(system.A);
  s.B = to_matrix(scatter(system.B, states, nx, used.u_channels, nu));
  s.Cy = to_matrix(mul(follows, system.Cy));
  s.Dy = to_matrix(scatter(mul(follows, system.Dy), range(0, ny), ny, used.u_channels, nu));
  s.Cz = to_matrix(scatter(readout.Cz, used.z_channels, nz, states, nx));
  s.Dz = to_matrix(scatter(readout.Dz, used.z_channels, nz, used.u_channels, nu));
  s.K = to_matrix(scatter(gains.K, states, nx, used.y_channels, ny));
  s.CzKf = to_matrix(scatter(readout.CzKf, used.z_channels, nz, used.y_channels, ny));
  s.Q = to_matrix(system.Q);
  s.S = to_matrix(all_used ? system.S : mul(system.S, follows.transpose()));
  s.R = to_matrix(all_used ? system.R : sandwich(follows, system.R));
  s.Se = to_matrix(all_used ? gains.Se : sandwich(follows, gains.Se));
  set_covariances(s, Sx);
  return s;
}

/// Where the columns of the fitted W go among [1, y, u, states].
Indices fused_columns(const Screened& data, Index ns, Index nx) {
  Indices columns{0};
  for (Index k = 0; k < data.reading.ns(); ++k) columns.push_back(1 + data.columns[k]);
  for (Index k = 0; k < 4 * nx; ++k) columns.push_back(1 + ns + k);
  return columns;
}

/// With a predictor and a filter alone. Sx is the states' covariance, in case A is unstable.
ModelData with_forward_model(const Fit& fit, const Predictor& predictor, const FilterReadout& readout,
                             const Mat& Sx) {
  const Hankel& data = fit.data();
  const Recording& r = fit.recording();
  const Index ny = channels_of(r.y);
  const Index nu = channels_of(r.u);
  const Index nz = channels_of(r.z);
  ModelData m;
  m.channels = data.reading.y_channels;
  m.y_mean = to_matrix(data.means.head(ny).transpose());
  m.u_mean = to_matrix(data.means.segment(ny, nu).transpose());
  m.z_mean = to_matrix(data.means.tail(nz).transpose());
  m.y_names = r.y.names;
  m.u_names = r.u.names;
  m.z_names = r.z.names;
  m.dt = fit.options.dt;
  if (data.loop == Loop::unexcited) m.plant_refusal = kUnexcitedLoop;
  if (fit.repairs.in_decoding) {
    // A channel that is not read has no say in the gate.
    Cleaning cleaning = *fit.repairs.in_decoding;
    if (cleaning.limit.size() == 0)
      cleaning = {Vec::Zero(ny), Vec::Ones(ny), Vec::Constant(ny, HUGE_VAL), cleaning.mean_window};
    const Vec limits = cleaning.limit(m.channels);
    cleaning.limit.setConstant(HUGE_VAL);
    cleaning.limit(m.channels) = limits;
    m.cleaning = shared(std::move(cleaning));
  }
  m.forward = state_space(r, data, predictor, readout, Sx);
  m.forward_P0 = predictor.P0;
  m.Kf_refusal = "from y alone only K can be learned; fit with z";
  m.M.setZero(nz, predictor.nx);
  m.W.resize(nz, 0);
  return m;
}

InnovationSums some_innovations(const Fit& fit, const Shared<Predictor>& predictor) {
  InnovationsRequest request(fit.data().reading.of_y_and_u(),
                             Recursions::causal(Trajectory(predictor), Given::past));
  request.reading.layout =
      Layout(excerpt(fit.run.at_hand(fit.trials),
                     std::max(kShortestExcerpt, samples_in(fit.trials) / kSamplesPerExcerptRow)),
             fit.data().reading.layout.rows, InnovationSums::kLags);
  request.joint = false;
  request.settling = predictor->memory / 4;  // a ten-thousandth of a wrong start is then left
  return fit.run.quiet()(std::move(request));
}

/// The rows behind the features may be only some of the recording, so they give just the correlations.
Moments moments_of_y(const Features& f, const Fit& fit) {
  const Hankel& data = fit.data();
  const Index ny = data.shape.ny;
  const Mat mean = mul(f.ones().t(), f.y()) / f.count();
  Mat covariance = f.covariance(Mat(to_mat(f.y()) - mul(f.ones(), mean)));
  if (data.imputed_covariance.size()) covariance += data.imputed_covariance;
  const Vec scales = inverse_roots(covariance.diagonal());
  const Indices columns(data.columns.begin(), data.columns.begin() + ny);
  const Vec deviations = data.y_deviations();
  covariance = scaled(covariance, scales.cwiseProduct(deviations), scales.cwiseProduct(deviations));
  covariance.diagonal() = deviations.cwiseAbs2();
  return {data.statistics.mean(columns) - data.reading.centre.head(ny), covariance};
}

/// The features begin with the predictor's x and, with z, its lambda.
TrainingSums from_features(const Fit& fit, const Features& f, const Shared<Predictor>& predictor,
                           const FilterReadout& readout) {
  const Hankel& data = fit.data();
  const Predictor& p = *predictor;
  const Index nz = channels_of(fit.recording().z);
  const Mat e = f.innovations(p, 0);
  TrainingSums sums;
  sums.Se = f.covariance(e);
  if (data.imputed_covariance.size()) sums.Se += data.imputed_covariance;
  // The model's own Se counts as one more sample, which keeps this regular.
  sums.Se = (f.count() * sums.Se + p.gains.Se) / (f.count() + 1);
  sums.y = moments_of_y(f, fit);
  sums.standardized = fit.options.standardize;
  const InnovationSums innovations = some_innovations(fit, predictor);
  // A start far from x = 0 swells the measured Se. The settled rows then agree with the model's own.
  const Vec settled = innovations.squares.cwiseQuotient(innovations.count.cwiseMax(1)).cwiseMax(1);
  if ((sums.Se.diagonal().array() > 2 * settled.array() * p.gains.Se.diagonal().array()).any())
    sums.Se = scaled(p.gains.Se, settled.cwiseSqrt(), settled.cwiseSqrt());
  sums.whiteness = innovations.whiteness();
  sums.squared_correlation = innovations.squared_correlation();

  sums.n1 = fit.n1;
  sums.filter_horizon = fit.options.filter_horizon;
  sums.count = f.count();
  sums.Sp = f.covariance(f.states(0, p.nx));
  sums.mu_mu = p.J_total;
  sums.M = sums.r_mu = Mat(0, p.nx);
  if (nz == 0) return sums;

  const Indices& z = data.reading.z_channels;
  const Indices states = range(0, p.nx);
  const ReadoutProblem problem{f, p, 0, f.z()};
  const In lambda = f.states(p.nx, p.nx);
  const Mat r = problem.predictor_residual(readout);
  const Mat mu = mul(e, p.information_matrix.topRows(p.ny)) + mul(lambda, p.F);
  const Vec variances = data.z_deviations().cwiseAbs2();
  Mat rr = f.covariance(r);
  // Weighting for z's holes adds to the squares, which R2 allows for.
  if (!data.gaps.whole_z) rr.diagonal() = (1 - f.r2(r).array()) * variances.array();
  sums.rr = scatter(rr, z, nz, z, nz);
  sums.r_mu = scatter(Mat(mul(r.transpose(), mu) / f.count()), z, nz, states, p.nx);
  sums.mu_mu = f.covariance(mu);
  sums.z_variance = scatter(variances, z, nz, {0}, 1);
  const Mat M = least_squares(lambda, problem.filter_residual(readout), f.tolerance()).transpose();
  sums.M = scatter(M, z, nz, states, p.nx);
  return sums;
}

/// For any predictor of the fit's data, and its read-out. It takes a pass, unless the smoothers' features
/// serve.
TrainingSums training_sums(const Fit& fit, const Shared<Predictor>& predictor, const FilterReadout& readout) {
  const bool own = predictor == fit.forward.predictor;
  if (own && fit.M.size()) return from_features(fit, fit.smoother_features, predictor, readout);
  Recursions recursions = forward_recursions(fit);
  if (!own) recursions.forward = Trajectory(predictor);
  recursions.adjoints = fit.has_z();
  return from_features(fit, sum_features(fit, std::move(recursions)), predictor, readout);
}

std::vector<double> as_list(const Vec& v) { return {v.begin(), v.end()}; }

/// With NaN for the channels of z that were set aside.
std::vector<double> by_channel(const Fit& fit, const Vec& scores) {
  std::vector<double> all(channels_of(fit.recording().z), NAN);
  for (Index k = 0; k < scores.size(); ++k) all[fit.data().reading.z_channels[k]] = scores[k];
  return all;
}

/// The predictor's R2 if the past is given, and the filter's if the present is.
Vec causal_r2(const Fit& fit, Given given) {
  const auto r2_on = [&](const Features& f) {
    const ReadoutProblem problem{f, fit.predictor(), 0, f.z()};
    return f.r2(given == Given::past ? problem.predictor_residual(fit.filter)
                                     : problem.filter_residual(fit.filter));
  };
  // The regression knew each initial state from its whole trial, which these decoders do not.
  return fit.predictor().P0.size() ? r2_on(causal_features(fit, given)) : r2_on(fit.features);
}

Report write_report(const Fit& fit) {
  const Hankel& data = fit.data();
  Report r;
  r.nx = fit.nx;
  r.n1 = fit.refined ? 0 : fit.n1;
  r.horizon = data.shape.horizon;
  r.z_horizon = data.shape.z_horizon;
  r.focus = fit.options.focus == Focus::simulation ? "simulation" : "prediction";
  r.refined = fit.refined;
  r.n_pre = fit.options.n_pre.value_or(0);
  r.n3 = fit.options.n3;

  r.samples = data.reading.layout.samples;
  r.trials = size_of(fit.trials);
  r.windows_used = fit.hankel->sums.count;
  r.windows_skipped = count_windows(fit.trials, data.shape.length()) - r.windows_used;
  r.short_trials = short_trials(fit);
  r.set_aside = data.set_aside;
  r.missing_cells = data.gaps.y_holes + data.gaps.z_holes;
  r.filled_cells = data.reading.use_holes ? data.gaps.y_holes : 0;

  const Route& route = fit.route;
  r.factorization = route.qr ? "qr" : "cholesky";
  r.factorization_reason =
      route.reason + (route.windows && route.windows->prewhitened ? "; by prewhitened sums" : "");
  if (fit.backward.predictor && fit.backward_route.qr != route.qr)
    r.factorization_reason += "; QR for the backward model: " + fit.backward_route.reason;
  if (fit.damped_units > 0)
    r.factorization_reason += "; the backward model damps " + counted(fit.damped_units, "rare unit");
  r.condition = route.condition;
  r.ridge = route.ridge;

  r.singular_values_z = as_list(fit.forward.singular_values_z);
  r.singular_values_y = as_list(fit.forward.singular_values_y);
  r.radius_A = fit.forward.radius_A();
  r.radius_F = fit.predictor().gains.radius;
  r.riccati_residual = fit.predictor().gains.residual;

  if (fit.has_filter()) {
    r.r2_predict = by_channel(fit, causal_r2(fit, Given::past));
    r.r2_filter = by_channel(fit, causal_r2(fit, Given::present));
  }
  if (fit.M.size()) r.r2_smooth = by_channel(fit, fit.r2_smooth);
  if (fit.backward.predictor) r.r2_forward_backward = by_channel(fit, fit.r2_forward_backward);
  r.repairs = fit.repairs.done;
  add_warnings(r, gather_warnings(fit));
  return r;
}

/// The share of y's variance that each model's forecast leaves, in one read of an excerpt.
std::vector<double> forecast_errors(const Fit& fit, const std::vector<Model>& models, Index steps) {
  const Slices some = excerpt(fit.run.at_hand(fit.trials), 16 * kShortestExcerpt);
  std::vector<EstimatesRequest> requests;
  for (const Model& model : models) requests.push_back(scoring(fit, model, Decoder::predict_y, some, steps));
  std::vector<double> errors;
  for (const EstimateSums& sums : score_each(fit.run.quiet(), std::move(requests)))
    errors.push_back(1 - mean_of_known(as_vec(sums.scores.r2())));
  return errors;
}

/// Cz was regressed on states that start from zero, and on short trials it may hold for those alone.
bool zero_start_reads_z_better(const Fit& fit, ModelData m, const Slices& trials) {
  std::vector<EstimatesRequest> requests;
  for (bool zero_start : {false, true}) {
    m.sums->zero_start = zero_start;
    EstimatesRequest& request =
        requests.emplace_back(scoring(fit, validated(m), Decoder::smooth_states, trials));
    const In Cz = m.forward.Cz;
    Readout& r = request.readout;
    r = {mul(r.on_samples, Cz.t()), mul(r.on_states, Cz.t()), to_mat(m.z_mean).transpose()};
    r.on_samples.bottomRows(m.u_mean.cols()) += as_eigen(m.forward.Dz).transpose();
    request.target = Target::z;
    request.truth_cleaning = fit.repairs.z;
  }
  const std::vector<EstimateSums> found = score_each(fit.run.quiet(), std::move(requests));
  return mean_of_known(as_vec(found[1].scores.r2())) >
         mean_of_known(as_vec(found[0].scores.r2())) + kWorthAZeroStart;
}

/// With y's training R2 in its report, if the fit has inputs or has no z. That takes a pass.
Model with_scores_of_y(const Fit& fit, const Model& model) {
  if (fit.has_z() && model.nu() == 0) return model;
  std::vector<EstimatesRequest> requests{scoring(fit, model, Decoder::predict_y, fit.trials)};
  bool simulates = model.nu() > 0 && model.data().plant_refusal.empty() &&
                   (fit.data().loop == Loop::open || model.report().radius_A < 1);
  if (simulates)
    requests.emplace_back(simulation(model, fit.trials, {Outputs::y, {}, fit.run.execution()}))
        .truth_cleaning = fit.truth_cleaning(Target::y);
  // A plant may outlast the lags that its predictor needs, and this is only a figure of the report.
  if (simulates && !fit.run.has_rows()) simulates = !beyond_summary(fit.run, requests[1]);
  requests.resize(1 + simulates);
  const std::vector<EstimateSums> scores = score_each(fit.run, std::move(requests));
  ModelData data = model.data();
  data.report.r2_predict_y = scores[0].scores.r2();
  if (simulates) data.report.r2_simulate = scores[1].scores.r2();
  // With z, the aim is to decode it, and the report's figure is enough.
  if (const double score = mean_of_known(as_vec(data.report.r2_simulate));
      !fit.has_z() && fit.data().loop == Loop::open && score < kPoorSimulation)
    data = warned(data, "poor_simulation",
                  "from u alone and x = 0, the model simulates its training data with an R2 of ", score,
                  fit.options.focus == Focus::prediction
                      ? "; to simulate or to design a controller, fit with focus \"simulation\""
                      : "; unless the trials start far from rest, try another nx");

  return Model(shared(std::move(data)));
}

}  // namespace

ModelData assemble(const Fit& fit) {
  const Hankel& data = fit.data();
  ModelData m = with_forward_model(fit, fit.predictor(), fit.filter, fit.forward.Sx);
  if (fit.M.size() == 0) return m;

  const Index nx = fit.nx;
  const Index ns = m.y_mean.cols() + m.u_mean.cols();
  const Index nz = m.z_mean.cols();
  const Indices& z_channels = data.reading.z_channels;
  m.M = scatter(fit.M, z_channels, nz, range(0, nx), nx);
  if (!fit.backward.predictor) return m;

  m.W = scatter(fit.W, z_channels, nz, fused_columns(data, ns, nx), 1 + ns + 4 * nx);
  const Dynamics& backward = fit.backward;
  m.backward = state_space(fit.recording(), data, *backward.predictor, fit.backward_filter, backward.Sx);
  m.backward_P0 = backward.predictor->P0;
  Indices columns = range(0, nx);
  for (Index column : data.reading.sample_columns()) columns.push_back(nx + column);
  if (fit.backward_start.size())
    m.backward_start =
        scatter(fit.backward_start, range(0, nx), nx, columns, nx + data.shape.ny + m.u_mean.cols());
  m.trained_on = fit.options.backward;
  return m;
}

Model reported_model(const Fit& fit) {
  ModelData m = assemble(fit);
  if (fit.has_filter()) {
    const FilterGain gain = solve_filter_gain(fit);
    m.Kf = to_matrix(scatter(gain.Kf, range(0, fit.nx), fit.nx, m.channels, m.y_mean.cols()));
    m.Kf_refusal = gain.refusal;
  }
  m.report = write_report(fit);
  m.sums = training_sums(fit, fit.forward.predictor, fit.filter);
  if (fit.M.size() && !has_long_trials(fit)) {
    const Slices some = part_of(fit.run.at_hand(fit.trials), 0, 2 * kShortestExcerpt);
    m.sums->steady_errors = steady_errors(scores_of_z(fit, validated(m), some, true));
    m.sums->zero_start = m.forward_P0.size() == 0 && zero_start_reads_z_better(fit, m, some);
  }
  return validated(std::move(m));
}

ModelData stable_model(const Model& psid, const Fit& fit, const Stabilised& dynamics,
                       const FilterReadout& readout) {
  constexpr double kNoticeableShrinkage = 1e-4;
  const Predictor& predictor = dynamics.predictor;
  ModelData m = with_forward_model(fit, predictor, readout, zeros(predictor.nx, predictor.nx));
  m.kind = Kind::stable;
  m.psid = psid;
  if (fit.data().loop == Loop::closed)
    m.plant_refusal =
        "the data are from a closed loop, so only the plain model inside this one is of the plant; ask "
        "`psid`";
  if (psid.data().sums) m.sums = training_sums(fit, shared(predictor), readout);
  if (m.sums) m.sums->steady_errors = psid.data().sums->steady_errors;
  m.Kf_refusal = "it belongs to the plain model inside this one; ask that, which is `psid`";
  m.report = psid.report();
  m.report.nx = predictor.nx;
  m.report.radius_A = dynamics.radius;

  if (dynamics.shrinkage < kNoticeableShrinkage) return m;
  return warned(m, "shrinkage", "to make A stable, Cy was shrunk by a factor of ", 1 + dynamics.shrinkage,
                ", so forecasts fade too soon");
}

Model stabilised(const Fit& fit, const Model& psid) {
  const double excess = fit.forward.radius_A() - 1;
  const bool open = fit.data().loop == Loop::open;
  const double unseen = std::max(kRadiusRounding, kUnseenGrowth / double(samples_in(fit.trials)));
  if ((fit.options.focus == Focus::simulation && open) || (!fit.options.stable && excess < unseen))
    return psid;
  const Features features = fit.has_filter() ? fit.features : sum_features(fit, forward_recursions(fit));
  const Stabilised dynamics = stabilise(features, fit.predictor(), fit.data().imputed_covariance);
  if (fit.options.stable) {
    const Model stable = validated(stable_model(psid, fit, dynamics, fit.filter));
    if (fit.is_exact() && !(forecast_errors(fit, {stable}, 1)[0] < 1))
      fail_numerically(
          "y is free of noise, and with spare states the stable form cannot estimate a trial's first state; "
          "lower nx, or leave stable off");
    return stable;
  }

  ModelData m = psid.data();
  m.stable = state_space(fit.recording(), fit.data(), dynamics.predictor, fit.filter, zeros(fit.nx, fit.nx));
  const std::vector<double> errors = forecast_errors(fit, {psid, validated(m)}, kForecastSteps);
  const bool grows = errors[0] < kClearlyBetter * errors[1];
  if (grows) m.stable.reset();
  if (grows && m.cleaning) m.cleaning = shared(without_gate(*m.cleaning));
  // Without feedback, a plant whose data do not grow is stable, and must simulate as such.
  const bool replaced = !grows && open && psid.nu() > 0;
  if (replaced) m = stable_model(psid, fit, dynamics, fit.filter);
  return validated(warned(
      m, "unstable", "the model is unstable: A has spectral radius ",
      excess < 1e-3 ? text("1 + ", excess) : text(1 + excess),
      grows      ? ". The training data do grow, so forecasts grow too, and no value of y counts as far"
      : replaced ? ". Nothing grows in the training data, so this is a stable form of it; `psid` is the first"
                 : ". Nothing grows in the training data, so forecasts and gaps use a stable form of it"));
}

EstimatesRequest scoring(const Training& t, const Model& model, Decoder decoder, const Slices& trials,
                         Index steps) {
  EstimatesRequest request = decoding(model, decoder, trials, {steps, {}, t.run.execution()});
  request.reading.y_cleaning = t.repairs.y;
  request.truth_cleaning = t.truth_cleaning(request.target);
  return request;
}

std::vector<EstimateSums> scores_of_z(const Training& t, const Model& model, const Slices& trials,
                                      bool steady) {
  std::vector<EstimatesRequest> requests;
  for (Decoder decoder : kDecodersOfZ) {
    EstimatesRequest& request = requests.emplace_back(scoring(t, model, decoder, trials));
    if (!steady) continue;
    request.reading.window = 1;
    // A hundredth of a start's variance is then left.
    request.settling = model.data().forward_predictor->memory / 16;
  }
  return score_each(t.run.quiet(), std::move(requests));
}

Mat steady_errors(const std::vector<EstimateSums>& scores) {
  Mat errors(size_of(scores), scores[0].steady.count.size());
  for (Index k = 0; k < errors.rows(); ++k)
    errors.row(k) = scores[k].steady.errors.cwiseQuotient(scores[k].steady.count);
  // A few rows would say less than all of the training data.
  return scores[0].steady.count.minCoeff() >= 100 && errors.allFinite() ? errors : Mat();
}

Model with_reads(ModelData m, const Runner& run) {
  m.report.reads = run.reads();
  m.report.summary_lags = run.summary() ? run.summary()->lags : 0;
  return Model(shared(std::move(m)));
}

Model finished_model(const Fit& fit) {
  const SharedProducts threads(fit.run.execution().threads);
  return with_reads(with_scores_of_y(fit, stabilised(fit, reported_model(fit))).data(), fit.run);
}

}  // namespace psidx
