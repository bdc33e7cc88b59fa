#include <cmath>

#include "allocations.hpp"
#include "linalg/decompose.hpp"
#include "truth.hpp"
#include "tune/bank.hpp"
#include "tune/shrinkage.hpp"

using namespace psidx;
using namespace psidx::test;

namespace {

/// [1, s, t] of one trial, by convolution with the bank's impulse responses.
Mat plain_features(const Bank& bank, const Mat& y) {
  const Mat h = bank.responses(y.rows());
  const Index n = y.cols();
  Mat phi = Mat::Zero(y.rows(), 1 + 2 * bank.size() * n);
  phi.col(0).setOnes();
  for (Index k = 0; k < y.rows(); ++k)
    for (Index other = 0; other < y.rows(); ++other)
      for (Index j = 0; j < bank.size(); ++j) {
        const bool past = other <= k;
        phi.row(k).segment(1 + (past ? j : bank.size() + j) * n, n) +=
            h(past ? k - other : other - k - 1, j) * y.row(other);
      }
  return phi;
}

Bank small_bank() { return {(Vec(5) << 0, 0, 0.3, 0.5, 0.6).finished()}; }

}  // namespace

TEST(the_banks_responses_are_orthonormal) {
  const Mat h = small_bank().responses(200);
  CHECK_CLOSE(times(h.transpose(), h), Mat(Mat::Identity(5, 5)), 1e-12);
}

TEST(the_banks_gram_matrix_is_that_of_its_features_through_chunks_and_gaps_in_z) {
  Data d = recording(700, 0, 31);
  d.z.middleRows(200, 40).setConstant(NAN);
  d.z.row(450).setConstant(NAN);
  const Recording whole{view(d.y), view(d.z), {}};
  FitOptions options = small_fit();
  options.execution.chunk_rows = 100;
  const Training t = {Runner(whole, options.execution), options};
  const Screened data = screen(t, t.run(StatisticsRequest(reading_of_all(t))));
  const Bank bank = small_bank();
  const Mat found = bank_gram(bank, t.run(BankRequest(t.run, data, t.trials, bank)));

  const Mat centred = beside(d.y, d.z).rowwise() - data.means.transpose();
  Mat rows = beside(plain_features(bank, centred.leftCols(5)), centred.rightCols(2));
  for (Index k = 0; k < rows.rows(); ++k)
    if (rows.row(k).hasNaN()) rows.row(k).setZero();
  CHECK_CLOSE(found, times(rows.transpose(), rows), 1e-7);
}

TEST(blending_weights_meet_the_conditions_of_an_optimum) {
  std::mt19937 random(32);
  for (int round = 0; round < 20; ++round) {
    const Mat errors = noise(30, 8, random) + 2 * noise(30, 1, random).replicate(1, 8);
    const Mat E = times(errors.transpose(), errors);
    const Vec w = blend_weights(E);
    const Vec slopes = times(E, w);
    CHECK(w.minCoeff() >= 0 && std::abs(w.sum() - 1) < 1e-12);
    CHECK(slopes.minCoeff() > w.dot(slopes) * (1 - 1e-6));
  }
}

TEST(a_nonlinear_model_streams_without_allocating) {
  Data d = recording(2000, 0, 33);
  d.z = (d.z.rowwise() - d.z.colwise().mean()).array().abs();

  const Model model = Model::from_bytes(tune(view(d.y), view(d.z)).to_bytes());
  CHECK(!model.report().nonlinear.empty() && spectral_radius(model.forward().A) < 1);
  const Mat y = with_holes(d.y.topRows(20), 34);
  const Matrix filtered = filter(model, view(y));
  DecodeOptions at_a_lag;
  at_a_lag.lag = 2;
  const Matrix smoothed = decode(model, Decoder::smooth, view(y), {}, at_a_lag)[0];
  Stream stream(model, {true, {}, 2});
#ifdef PSIDX_COUNTS_ALLOCATIONS
  const long before = allocations();
#endif
  for (Index k = 0; k < y.rows(); ++k) stream.step(&y(k, 0));
#ifdef PSIDX_COUNTS_ALLOCATIONS
  CHECK(allocations() == before);
#endif
  CHECK_CLOSE(stream.filtered(), filtered.view().slice(19, 20), 1e-8);
  CHECK_CLOSE(stream.smoothed(), smoothed.view().slice(17, 18), 1e-8);
}

TEST(cross_validation_scores_its_own_estimates) {
  const Data d = recording(900, 2, 35);
  CrossValidateOptions options;
  options.folds = 2;
  options.fit = small_fit();
  options.fit->stable = true;
  options.baseline = false;
  const CrossValidation found = cross_validate(view(d.y), view(d.z), options, d.inputs());
  const CrossValidation::Decoded& smoothed = found.decoders[2];
  CHECK(smoothed.name == "smooth" && found.models[1].report().stable);
  CHECK(std::abs(score(d.z, smoothed.estimates[0]) - (smoothed.pooled_r2[0] + smoothed.pooled_r2[1]) / 2) <
        1e-12);
}
