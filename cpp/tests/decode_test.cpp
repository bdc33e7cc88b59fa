// The decoders against a plain loop and, where samples are missing, against a dense joint Gaussian.
#include <cmath>
#include <cstring>

#include "truth.hpp"

using namespace psidx;
using namespace psidx::test;

namespace {

constexpr Decoder kDecoders[] = {Decoder::predict, Decoder::filter,    Decoder::smooth,
                                 Decoder::states,  Decoder::predict_y, Decoder::forward_backward};

DecodeOptions in_chunks(Index rows) {
  DecodeOptions options;
  options.execution.threads = 2;
  options.execution.chunk_rows = rows;
  return options;
}

/// Stores whole numbers as T, with padding, in each order of the axes and at an odd address.
template <class T>
void check_dtype(Dtype dtype, const Mat& values) {
  const Index n = values.rows();
  const Index ny = values.cols();
  const Index size = sizeof(T);
  const Mat expected = to_mat(smooth(fitted(0), view(values)));
  for (auto [row, col, offset] : {std::tuple<Index, Index, Index>{ny * size, size, 0},
                                  {ny * size, size, 1},
                                  {size, (n + 3) * size, 0},
                                  {-2 * ny * size, 2 * size, (n - 1) * 2 * ny * size}}) {
    std::vector<char> memory((n - 1) * std::abs(row) + (ny - 1) * col + size + offset % 2);
    for (Index k = 0; k < n; ++k)
      for (Index j = 0; j < ny; ++j) {
        const T value = static_cast<T>(values(k, j));
        std::memcpy(&memory[offset + k * row + j * col], &value, size);
      }
    const Signal y({Trial(n, ny, Block{memory.data() + offset, dtype, row, col, nullptr})});
    CHECK_CLOSE(decode(fitted(0), Decoder::smooth, y)[0], expected, 1e-12 * values.cwiseAbs().maxCoeff());
  }
}

}  // namespace

TEST(decoders_match_a_plain_loop_however_chunked) {
  for (Index nu : {0, 2})
    for (Index samples : {1, 2, 700}) {
      const Data d = recording(samples, nu, 3);
      for (Decoder decoder : kDecoders) {
        const Mat expected = plain_decode(fitted(nu), decoder, d.y, d.u);
        for (Index rows : {0, 7, 300})
          CHECK_CLOSE(decode(fitted(nu), decoder, view(d.y), d.inputs(), in_chunks(rows))[0], expected,
                      1e-10);
      }
    }
}

TEST(decoders_match_a_plain_loop_at_every_kernel_width) {
  std::mt19937 random(4);
  for (Index nx : {1, 2, 4, 5, 8, 9, 16, 19, 33}) {
    const auto p = StochasticModel::random(nx, nx + 2, 3, nx).parameters();
    StateSpace s;
    s.A = p.A;
    s.Cy = p.Cy;
    s.Cz = p.Cz;
    s.Q = p.Q;
    s.R = p.R;
    s.S = p.S;
    const Model model = Model::from_parameters(s);
    const Mat y = noise(260, nx + 2, random);
    CHECK_CLOSE(smooth(model, view(y)), plain_decode(model, Decoder::smooth, y, Mat(260, 0)), 1e-9);
  }
}

TEST(decoders_give_the_conditional_mean_around_holes) {
  for (Index nu : {0, 1}) {
    const Data d = recording(16, nu, 5);
    const Mat y = with_holes(d.y, 6);
    for (Decoder decoder : kDecoders) {
      const Mat expected = expected_decode(fitted(nu), decoder, y, d.u);
      for (Index rows : {0, 1, 5})
        CHECK_CLOSE(decode(fitted(nu), decoder, view(y), d.inputs(), in_chunks(rows))[0], expected, 1e-9);
    }
  }
}

TEST(each_trial_is_decoded_alone) {
  const Data d = recording(200, 0, 7);
  const Indices edges{0, 1, 1, 60, 64, 200};
  Signal y;
  for (std::size_t t = 1; t < edges.size(); ++t) y.trials.push_back(view(d.y).slice(edges[t - 1], edges[t]));
  for (Decoder decoder : kDecoders) {
    const std::vector<Matrix> out = decode(fitted(0), decoder, y, {}, in_chunks(50));
    CHECK(out.size() == 5 && out[1].rows() == 0);
    for (Index t : {0, 2, 3, 4}) {
      const Mat part = to_mat(view(d.y).slice(edges[t], edges[t + 1]));
      CHECK_CLOSE(out[t], plain_decode(fitted(0), decoder, part, Mat(part.rows(), 0)), 1e-10);
    }
  }
}

TEST(predictions_further_ahead_and_from_a_given_state) {
  const Model& model = fitted(0);
  const StateSpace& s = model.forward();
  const Data d = recording(90, 0, 8);
  const Mat x = plain_decode(model, Decoder::states, d.y, d.u);
  DecodeOptions options = in_chunks(20);
  options.steps = 3;
  CHECK_CLOSE(decode(model, Decoder::states, view(d.y), {}, options)[0].view().slice(2, 90),
              times_t(x.topRows(88), times(s.A, s.A)), 1e-10);
  options.steps = 1;
  options.x0 = to_matrix(x.row(40));
  CHECK_CLOSE(decode(model, Decoder::states, view(d.y).slice(40, 90), {}, options)[0], x.bottomRows(50),
              1e-10);
}

TEST(every_dtype_and_stride_is_read_as_stored) {
  const Mat small = (8 * recording(150, 0, 9).y).array().round().min(100.0).max(-100.0);
  const Mat positive = small.array() + 128;
  check_dtype<double>(Dtype::f64, small);
  check_dtype<float>(Dtype::f32, small / 4);
  check_dtype<std::int8_t>(Dtype::i8, small);
  check_dtype<std::uint8_t>(Dtype::u8, positive);
  check_dtype<std::int16_t>(Dtype::i16, 0x1p8 * small);
  check_dtype<std::uint16_t>(Dtype::u16, 0x1p8 * positive);
  check_dtype<std::int32_t>(Dtype::i32, 0x1p24 * small);
  check_dtype<std::uint32_t>(Dtype::u32, 0x1p24 * positive);
  check_dtype<std::int64_t>(Dtype::i64, 0x1p56 * small);
  check_dtype<std::uint64_t>(Dtype::u64, 0x1p56 * positive);

  const Eigen::MatrixXd by_column = small;
  CHECK_CLOSE(filter(fitted(0), view(by_column)), to_mat(filter(fitted(0), view(small))), 1e-10);
}

TEST(r2_is_the_textbook_one_and_skips_nan) {
  const double z[] = {1, 2, NAN, 6};
  const double estimate[] = {2, 2, 100, 4};
  CHECK(std::abs(r2(View(z, 4, 1), View(estimate, 4, 1))[0] - (1 - 5.0 / 14)) < 1e-15);
}

TEST(decoders_refuse_bad_input) {
  Data d = recording(30, 1, 10);
  CHECK_REFUSES(filter(fitted(0), view(d.y.leftCols(4))), "y has 4 channels");
  CHECK_REFUSES(filter(fitted(0), view(d.y.transpose())), "transpose");
  CHECK_REFUSES(filter(fitted(0), View()), "empty");
  CHECK_REFUSES(filter(fitted(1), view(d.y)), "u is needed");
  CHECK_REFUSES(filter(fitted(0), view(d.y), view(d.u)), "without inputs");
  CHECK_REFUSES(filter(fitted(1), view(d.y), view(d.u).slice(0, 29)), "u has 29");
  CHECK_REFUSES(decode(fitted(0), Decoder(17), view(d.y)), "decoder");
  d.y(17, 3) = INFINITY;
  CHECK_REFUSES(smooth(fitted(0), view(d.y)), "row 17");
}
