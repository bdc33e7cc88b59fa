// Fits and selection against the model that made the data, and against each other where they must agree.
#include <algorithm>
#include <cmath>

#include "linalg/decompose.hpp"
#include "truth.hpp"

using namespace psidx;
using namespace psidx::test;

namespace {

Signal in_trials(const Mat& values, Index length) {
  Signal out;
  for (Index at = 0; values.size() && at < values.rows(); at += length)
    out.trials.push_back(view(values).slice(at, std::min(at + length, values.rows())));
  return out;
}

/// On new data, each decoder is within 0.02 R2 of the true model's, and A has the true eigenvalues.
void check_near_truth(const Model& model) {
  using Estimator = StochasticModel::Estimator;
  static const Data held_out[] = {recording(600, 0, 20), recording(600, 1, 20)};
  const Data& d = held_out[model.nu()];
  const View u = model.nu() ? view(d.u) : View();
  const StochasticModel truth(known_system(model.nu()));
  const Mat y = d.y.array() - 3;
  const Mat z = d.z.array() + 2;
  for (auto [decoder, estimator] : {std::pair{Decoder::predict, Estimator::predict},
                                    {Decoder::filter, Estimator::filter},
                                    {Decoder::smooth, Estimator::innovation}}) {
    const double best = score(z, truth.estimate_z(estimator, view(y), u));
    const double reached = score(d.z, decode(model, decoder, view(d.y), d.inputs())[0]);
    if (!(best > 0.3 && std::abs(reached - best) < 0.02))
      fail(__FILE__, __LINE__, text("R2 is ", reached, " and the true model's ", best));
  }
  // Five standard errors at 6,000 samples. The real mode is weak, and so is learned less well.
  const auto found = eigenvalues(model.forward().A);
  for (std::complex<double> value : {std::complex(0.8, 0.4), {0.8, -0.4}, {-0.6, 0}})
    CHECK(std::any_of(found.begin(), found.end(),
                      [&](auto v) { return std::abs(v - value) < (value.imag() != 0 ? 0.03 : 0.25); }));
}

Matrix smoothed(const Model& model, const Data& d) {
  return decode(model, Decoder::smooth, view(d.y), d.inputs())[0];
}

}  // namespace

TEST(fit_finds_the_true_model_by_both_routes_and_in_any_chunks) {
  for (Index nu : {0, 1}) {
    const Data d = recording(6000, nu, 11);
    FitOptions options = small_fit();
    options.execution.threads = 1;
    const Model model = fit(view(d.y), view(d.z), options, d.inputs());
    CHECK(model.report().factorization == "cholesky" && model.report().warnings.empty());
    CHECK(model.report().windows_used == 6000 - 9);
    check_near_truth(model);
    CHECK(std::abs((model.report().r2_smooth[0] + model.report().r2_smooth[1]) / 2 -
                   score(d.z, smoothed(model, d))) < 1e-4);

    options.execution.threads = 2;
    options.execution.chunk_rows = 97;
    CHECK_CLOSE(smoothed(fit(view(d.y), view(d.z), options, d.inputs()), d), smoothed(model, d), 1e-8);
    options.factorization = Factorization::qr;
    options.execution.chunk_rows = 1000;
    const Model by_qr = fit(view(d.y), view(d.z), options, d.inputs());
    CHECK(by_qr.report().factorization == "qr");
    CHECK_CLOSE(smoothed(by_qr, d), smoothed(model, d), 1e-8);
  }
}

TEST(fit_with_a_long_horizon_agrees_with_qr) {
  // Enough lags and channels for the lagged sums to go by FFT.
  const StochasticModel truth = StochasticModel::random(3, 24, 2, 12);
  const auto d = truth.simulate(1200, 13);
  FitOptions options = small_fit();
  options.horizon = 12;
  const Model model = fit(d.y, d.z, options);
  options.factorization = Factorization::qr;
  CHECK_CLOSE(smooth(fit(d.y, d.z, options), d.y), smooth(model, d.y), 1e-7);
}

TEST(fit_in_two_stages_and_with_each_backward_model) {
  const Data d = recording(6000, 0, 14);
  FitOptions options = small_fit();
  options.n1 = 2;
  options.z_horizon = 7;
  options.standardize = true;
  options.backward = Backward::signal;
  check_near_truth(fit(view(d.y), view(d.z), options));
  options = small_fit();
  options.n1 = 0;
  options.backward = Backward::none;
  const Model model = fit(view(d.y), view(d.z), options);
  CHECK(!model.backward());
  check_near_truth(model);
  const Model alone = fit(view(d.y), {}, options);
  CHECK_CLOSE(alone.forward().K, model.forward().K, 1e-9);
  CHECK_REFUSES(filter(alone, view(d.y)), "without z");
  CHECK_REFUSES(alone.Kf(), "not identifiable");
}

TEST(fit_keeps_windows_within_trials) {
  const Data d = recording(6004, 1, 15);
  Signal y = in_trials(d.y, 200);
  Signal z = in_trials(d.z, 200);
  Signal u = in_trials(d.u, 200);
  const Model model = fit(y, z, small_fit(), u);
  CHECK(model.report().windows_used == 30 * 191 && model.report().short_trials == Indices{30});
  check_near_truth(model);
  for (Signal* s : {&y, &z, &u}) std::reverse(s->trials.begin(), s->trials.end());
  CHECK_CLOSE(smoothed(fit(y, z, small_fit(), u), d), smoothed(model, d), 1e-8);
}

TEST(fit_skips_gaps_and_refills_scattered_holes) {
  Data d = recording(6000, 0, 16);
  Mat y = d.y;
  Mat z = d.z;
  y.middleRows(1000, 50).setConstant(NAN);
  z.middleRows(3000, 20).setConstant(NAN);
  FitOptions options = small_fit();
  const Model skipped = fit(view(y), view(z), options);
  CHECK(skipped.report().missing_cells == 290 && skipped.report().filled_cells == 0);
  check_near_truth(skipped);
  options.execution.threads = 2;
  options.execution.chunk_rows = 101;
  CHECK_CLOSE(smoothed(fit(view(y), view(z), options), d), smoothed(skipped, d), 1e-8);

  y = with_holes(d.y, 17);
  const Model refilled = fit(view(y), view(d.z), options);
  CHECK(refilled.report().filled_cells == y.array().isNaN().count());
  check_near_truth(refilled);
}

TEST(fit_sets_aside_silent_and_repeated_channels) {
  const Data d = recording(1000, 0, 2);
  const Mat y = beside(beside(Matrix(1000, 1), d.y), d.y.col(4));
  const Model model = fit(view(y), view(d.z), small_fit());
  CHECK(model.report().set_aside.size() == 2 && model.report().set_aside[0].channel == 0);
  CHECK_CLOSE(smooth(model, view(y)), smooth(fitted(0), view(d.y)), 1e-8);
}

TEST(fit_decodes_noise_free_sinusoids) {
  Mat y(600, 2);
  Mat z(600, 1);
  for (Index k = 0; k < 600; ++k) {
    y(k, 0) = std::sin(0.3 * k);
    y(k, 1) = std::cos(0.3 * k + 0.5);
    z(k, 0) = std::sin(0.3 * k + 1);
  }
  FitOptions options = small_fit();
  options.nx = 2;
  CHECK(score(z, filter(fit(view(y), view(z), options), view(y))) > 0.99);
}

TEST(fit_passes_on_what_a_reader_or_the_progress_callback_throws) {
  const Data d = recording(1000, 0, 2);
  const Trial whole(view(d.y));
  FitOptions options = small_fit();
  options.execution.threads = 2;
  options.execution.chunk_rows = 50;
  const Trial failing(1000, 5, [&](Index begin, Index end) {
    if (end > 700) refuse("the disk is gone");
    return whole.read(begin, end);
  });
  CHECK_REFUSES(fit(Signal({failing}), view(d.z), options), "the disk is gone");
  options.execution.progress = [](const std::string&, Index, Index) { refuse("cancelled"); };
  CHECK_REFUSES(fit(view(d.y), view(d.z), options), "cancelled");
}

TEST(fit_refuses_what_it_cannot_do) {
  Data d = recording(300, 0, 18);
  const auto with = [&](auto change) {
    FitOptions options = small_fit();
    change(options);
    return fit(view(d.y), view(d.z), options);
  };
  CHECK_REFUSES(with([](FitOptions& o) { o.nx = 0; }), "nx is 0");
  CHECK_REFUSES(with([](FitOptions& o) { o.n1 = 4; }), "n1 is 4");
  CHECK_REFUSES(with([](FitOptions& o) { o.horizon = 1; }), "horizon is 1");
  CHECK_REFUSES(with([](FitOptions& o) { o.horizon = 150; }), "too few samples");
  CHECK_REFUSES(with([](FitOptions& o) { o.ridge = NAN; }), "ridge");
  CHECK_REFUSES(with([](FitOptions& o) { o.execution.threads = -1; }), "threads");
  for (Index huge : {Index{1} << 30, std::numeric_limits<Index>::max()}) {
    CHECK_REFUSES(with([&](FitOptions& o) { o.horizon = huge; }), "horizon");
    CHECK_REFUSES(with([&](FitOptions& o) { o.z_horizon = huge; }), "horizon");
    CHECK_REFUSES(with([&](FitOptions& o) { o.filter_horizon = huge; }), "filter_horizon");
    CHECK_REFUSES(with([&](FitOptions& o) { o.nx = huge; }), "nx");
  }
  CHECK_REFUSES(fit(view(d.y), view(d.z).slice(0, 299), small_fit()), "z has 299");
  CHECK_REFUSES(fit({}, view(d.z), small_fit()), "empty");
  d.z(200, 1) = -INFINITY;
  CHECK_REFUSES(fit(view(d.y), view(d.z), small_fit()), "row 200");
}

TEST(select_scores_a_fold_as_a_fit_on_the_others_does) {
  const Data d = recording(1500, 0, 19);
  SelectOptions options;
  options.nx = {1, 3, 60};
  options.n1 = {std::nullopt};
  options.horizon = {5};
  options.ridge = {0};
  options.folds = 3;
  const Selection found = select(view(d.y), view(d.z), options);
  CHECK(found.best.nx == 3 && found.scored.size() == 2 && found.skipped.size() == 1);
  CHECK_CLOSE(smoothed(found.model, d), smoothed(fit(view(d.y), view(d.z), small_fit()), d), 1e-8);

  const auto ends = [](const Mat& m) {
    return Signal(std::vector<Trial>{view(m).slice(0, 500), view(m).slice(1000, 1500)});
  };
  const Matrix middle = filter(fit(ends(d.y), ends(d.z), small_fit()), view(d.y).slice(500, 1000));
  CHECK(std::abs(found.scored[1].scores[1] - score(view(d.z).slice(500, 1000), middle)) < 1e-8);
  options.folds = 1;
  CHECK_REFUSES(select(view(d.y), view(d.z), options), "folds");
}
