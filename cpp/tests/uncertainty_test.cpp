#include <cmath>

#include "truth.hpp"

using namespace psidx;
using namespace psidx::test;

namespace {

const double* one_row(const Mat& values, Index k) {
  return values.size() && k < values.rows() ? &values(k, 0) : nullptr;
}

}  // namespace

TEST(smoothed_states_and_their_covariances_are_those_of_the_given_noises) {
  for (Index nu : {0, 2}) {
    const StochasticModel::Parameters p = known_system(nu);
    const StochasticModel truth(p);
    StateSpace s;
    s.A = p.A;
    s.B = p.B;
    s.Cy = p.Cy;
    s.Dy = p.Dy;
    s.Q = p.Q;
    s.R = p.R;
    s.S = p.S;
    const Data d = recording(30, nu, 41);
    const Mat y = with_holes(d.y, 42);
    const Decoded found = decode_with_errors(Model::from_parameters(s), Decoder::smooth_states, view(y),
                                             d.inputs(), {}, Spread::covariance);
    // That is a square-root filter in Q, R and S, which shares no recursion with the model's decoders.
    const StochasticModel::States expected =
        truth.estimate_x(StochasticModel::Estimator::rts, view(y), view(d.u), truth.covariances().Sx);
    CHECK_CLOSE(found.estimates[0], expected.x, 1e-9);
    CHECK_CLOSE(found.errors[0], expected.P, 1e-9);
  }
}

TEST(the_noises_of_a_fit_give_its_own_gain) {
  for (Index nu : {0, 2}) {
    const StochasticModel::SteadyState steady = to_stochastic(fitted(nu)).steady_state();
    CHECK_CLOSE(steady.K, fitted(nu).forward().K, 1e-8);
    CHECK_CLOSE(steady.Kf, psidx::noise(fitted(nu)).Kf, 1e-8);
    CHECK(psidx::noise(fitted(nu)).rank == 2);
  }
}

TEST(error_bars_cover_and_a_stream_gives_the_same) {
  const Data d = recording(3000, 2, 43);
  for (const Mat& y : {d.y, with_holes(d.y, 44)}) {
    DecodeOptions options;
    options.execution.chunk_rows = 500;
    for (Decoder decoder : {Decoder::predict, Decoder::filter, Decoder::smooth}) {
      const Decoded found = decode_with_errors(fitted(2), decoder, view(y), d.inputs(), options);
      const Mat misses = (d.z - to_mat(found.estimates[0])).cwiseQuotient(to_mat(found.errors[0]));
      CHECK(std::abs((misses.array().abs() < 1.645).cast<double>().mean() - 0.9) < 0.04);
    }
    const Matrix expected = decode_with_errors(fitted(2), Decoder::filter, view(y), d.inputs()).errors[0];
    Stream stream(fitted(2), {true, {}});
    for (Index k = 0; k < 20; ++k) {
      stream.step(one_row(y, k), one_row(d.u, k));
      stream = Stream::from_bytes(stream.to_bytes());
      CHECK_CLOSE(stream.filtered_std(), expected.view().slice(k, k + 1), 1e-9);
    }
  }
  CHECK_REFUSES(Stream(fitted(2)).nis(), "gives no errors");
  CHECK_REFUSES(decode_with_errors(fitted(2), Decoder::filter, view(d.y), d.inputs(), {}, Spread::covariance),
                "only the states");
}

TEST(a_drifted_recording_is_stale_until_the_model_is_recalibrated) {
  const Data d = recording(4000, 0, 45);
  CHECK(!check(fitted(0), view(d.y)).stale);
  Mat y = d.y;
  y.col(1) = 4 * y.col(1).array() + 3;
  const Check found = check(fitted(0), view(y));
  CHECK(found.stale && found.changed == Indices{1});
  const Model model = recalibrate(fitted(0), view(y));
  CHECK(!check(model, view(y)).stale);
  CHECK(score(d.z, filter(model, view(y))) > score(d.z, filter(fitted(0), view(d.y))) - 0.02);
}

TEST(the_modes_intervals_hold_the_true_eigenvalues) {
  const Data d = recording(20000, 0, 46);
  const std::vector<Mode> found = modes(fit(view(d.y), view(d.z), small_fit()), view(d.y), view(d.z));
  CHECK(found.size() == 3);
  for (const Mode& mode : found) {
    const double modulus = mode.eigenvalue.imag() == 0 ? 0.6 : std::hypot(0.8, 0.4);
    const auto [least, greatest] = *mode.modulus_interval;
    // Twice the interval, so that the test does not rest on its seed.
    CHECK(std::abs(std::abs(mode.eigenvalue) - modulus) < greatest - least);
    CHECK(greatest - least < 0.3);
  }
}
