#include <cmath>

#include "allocations.hpp"
#include "truth.hpp"

using namespace psidx;
using namespace psidx::test;

namespace {
const double* row(const Mat& values, Index k) {
  return values.size() && k < values.rows() ? &values(k, 0) : nullptr;
}
}  // namespace

TEST(stream_gives_the_conditional_means_and_resumes_from_its_bytes) {
  for (Index nu : {0, 2}) {
    const Data d = recording(16, nu, 21);
    const Mat y = with_holes(d.y, 22);
    const Mat filtered = expected_decode(fitted(nu), Decoder::filter, y, d.u);
    const Mat predicted = expected_decode(fitted(nu), Decoder::predict, y, d.u);
    const Mat states = expected_decode(fitted(nu), Decoder::states, y, d.u);
    Stream stream(fitted(nu));
    for (bool resumed : {false, true}) {
      stream.reset();
      for (Index k = 0; k < 15; ++k) {
        stream.step(row(y, k), row(d.u, k), row(d.u, k + 1));
        if (resumed) stream = Stream::from_bytes(stream.to_bytes());
        CHECK_CLOSE(stream.filtered(), filtered.row(k), 1e-9);
        CHECK_CLOSE(stream.predicted(), predicted.row(k + 1), 1e-9);
        CHECK_CLOSE(stream.state(), states.row(k + 1), 1e-9);
      }
      CHECK(stream.samples() == 15);
    }
  }
}

TEST(a_stream_can_be_reset_to_its_own_state) {
  const Data d = recording(1, 0, 27);
  Stream stream(fitted(0));
  stream.step(row(d.y, 0));
  const Mat state = to_mat(stream.state());
  stream.reset(stream.state().data);
  CHECK(state.norm() > 0 && stream.samples() == 0);
  CHECK_CLOSE(stream.state(), state, 0);
}

TEST(a_refused_step_leaves_the_stream_unchanged) {
  Data d = recording(3, 1, 23);
  Stream stream(fitted(1));
  stream.step(row(d.y, 0), row(d.u, 0));
  const std::string before = stream.to_bytes();
  d.y(1, 4) = INFINITY;
  d.u(2, 0) = NAN;
  CHECK_REFUSES(stream.step(row(d.y, 1), row(d.u, 1)), "channel 4");
  CHECK_REFUSES(stream.step(row(d.y, 2), row(d.u, 2)), "u is");
  CHECK_REFUSES(stream.step(row(d.y, 2), row(d.u, 1), row(d.u, 2)), "u_next");
  CHECK_REFUSES(stream.step(row(d.y, 2)), "u is needed");
  CHECK_REFUSES(stream.step(nullptr), "null");
  CHECK(stream.to_bytes() == before);
}

TEST(slow_noise_free_sinusoids_decode_from_their_start_in_batch_and_live) {
  Mat x(3000, 4);
  for (Index k = 0; k < x.rows(); ++k)
    for (Index j = 0; j < 4; ++j) x(k, j) = std::sin((j < 2 ? 0.03 : 0.013) * double(k) + double(j));
  std::mt19937 random(26);
  const Mat y = times(x, noise(4, 2, random));
  const Mat z = times(x, noise(4, 2, random));
  FitOptions options;
  options.nx = 4;
  options.execution.chunk_rows = 400;
  const Model model =
      Model::from_bytes(fit(view(y).slice(0, 1500), view(z).slice(0, 1500), options).to_bytes());
  const View later = view(y).slice(1500, 3000);
  const View truth = view(z).slice(1500, 3000);
  CHECK(score(truth, predict(model, later)) > 0.99);
  CHECK(score(truth, smooth(model, later)) > 0.99);

  const Matrix filtered = filter(model, later);
  Stream stream(model);
  for (Index k = 0; k < 20; ++k) {
    stream.step(row(y, 1500 + k));
    CHECK_CLOSE(stream.filtered(), filtered.view().slice(k, k + 1), 1e-6);
  }
#ifdef PSIDX_COUNTS_ALLOCATIONS
  const long before = allocations();
  stream.reset();
  stream.step(row(y, 0));
  CHECK(allocations() == before);
#endif
}

#ifdef PSIDX_COUNTS_ALLOCATIONS
TEST(the_allocation_counter_sees_eigen_and_new) {
  constexpr double kOne = 1;
  const long start = allocations();
  const Indices by_new = range(0, 5);
  const long middle = allocations();
  const Mat by_malloc = to_mat(View(&kOne, 1, 1));
  CHECK(middle > start && allocations() > middle);
}

TEST(a_step_never_allocates) {
  std::mt19937 random(24);
  for (auto [nx, ny, nu] : {std::tuple<Index, Index, Index>{1, 2, 0}, {16, 96, 0}, {5, 7, 2}, {100, 6, 1}}) {
    // Built with a known gain, which spares a large Riccati equation.
    StateSpace s;
    s.A = to_matrix(Mat(0.5 * Mat::Identity(nx, nx)));
    s.Q = s.A;
    s.Cy = to_matrix(noise(ny, nx, random));
    s.K = to_matrix(Mat(1e-3 * to_mat(s.Cy).transpose()));
    s.R = s.Se = to_matrix(Mat(Mat::Identity(ny, ny)));
    s.Cz = to_matrix(noise(3, nx, random));
    s.B = to_matrix(noise(nx, nu, random));
    const Mat whole = noise(10, ny, random);
    const Mat holed = with_holes(whole, 25);
    const Mat u = noise(10, nu, random);
    for (const StreamOptions& options : {StreamOptions(), StreamOptions{true, 100.0}}) {
      Stream stream(Model::from_parameters(s), options);
      const long before = allocations();
      for (const Mat* y : {&whole, &holed, &whole})
        for (Index k = 0; k < 10; ++k) stream.step(row(*y, k), row(u, k), row(u, k + 1));
      const double last =
          options.errors ? stream.filtered_std()(0, 0) + stream.nis() : stream.filtered()(0, 0);
      stream.reset();
      CHECK(allocations() == before);
      CHECK(std::isfinite(last));
    }
  }
}
#endif
