// The kernels and factorizations against plain loops and against closed forms.
#include <cmath>

#include "base/machine.hpp"
#include "linalg/covariance.hpp"
#include "linalg/leading.hpp"
#include "linalg/triangular.hpp"
#include "passes/spectra.hpp"
#include "truth.hpp"

using namespace psidx;
using test::noise;
using test::times;

TEST(products_of_every_awkward_shape) {
  std::mt19937 random(1);
  for (Index m : {1, 2, 5, 7, 8, 13, 100, 200})
    for (Index n : {1, 2, 3, 4, 7, 8, 15, 20, 28, 39, 140})
      for (Index k : {0, 1, 9, 32, 70, 300}) {
        const Mat a = noise(m, k, random);
        const Mat b = noise(k, n, random);
        const Mat at = a.transpose();
        const Mat bt = b.transpose();
        const Mat expected = times(a, b);
        CHECK_CLOSE(mul(a, b), expected, 1e-11);
        Mat c = 3 * expected;
        add_product(c, at.transpose(), bt.transpose(), -2);
        CHECK_CLOSE(c, expected, 1e-11);
      }
}

TEST(spectra_give_the_lagged_sums_of_any_runs) {
  std::mt19937 random(1);
  for (Index channels : {1, 3, 5, 14})
    for (Index window : {2, 11, 43})
      for (Index longest : {5, 700}) {
        const Mat c = noise(1500 + window, channels, random);
        Mat found = zeros(channels, window * channels), expected = found;
        Spectra spectra(window, channels, longest);
        // Every other run goes on from the one before.
        for (Index at = 0, count = 0; at < 1500; at += count + Index(random() % 2)) {
          count = std::min(1500 - at, 1 + Index(random() % longest));
          spectra.add(&c(at, 0), count);
          for (Index lag = 0; lag < window; ++lag)
            expected.middleCols(lag * channels, channels) -=
                times(Mat(c.middleRows(at, count).transpose()), Mat(c.middleRows(at + lag, count)));
        }
        spectra.finish(found, -1);
        CHECK_CLOSE(found, expected, 1e-11);
      }
}

TEST(threads_share_a_thin_product_either_way) {
  std::mt19937 random(1);
  const Mat a = noise(700, 650, random), thin = noise(650, 4, random);
  const Mat at = a.transpose(), expected = times(a, thin);
  const SharedProducts threads(2);
  CHECK_CLOSE(mul(a, thin), expected, 1e-11);
  CHECK_CLOSE(mul(at.transpose(), thin), expected, 1e-11);
}

TEST(elimination_passes_over_zero_pivots_at_every_size) {
  std::mt19937 random(1);
  for (Index n : {2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 16, 27, 90})
    for (Index extra : {n, n + 1, n + 2}) {
      Mat square = noise(n, n, random);
      square.diagonal().setZero();
      const Mat x = noise(n, extra, random);
      Mat system = beside(square, times(square, x));
      const Vec scales = Vec::Ones(n);
      eliminate(system.data(), n, system.cols(), scales.data());
      CHECK_CLOSE(system.rightCols(extra), x, 1e-9);
    }
}

TEST(cholesky_and_householder_factor_the_same_gram_matrix) {
  std::mt19937 random(2);
  for (Index q : {1, 7, 130, 230}) {
    const Mat rows = noise(400, q + 30, random);
    const Mat moments = times(rows.leftCols(q).transpose(), rows);
    Mat by_cholesky = moments;
    Mat by_qr = Mat::Zero(q, q + 30);
    CHECK(cholesky(by_cholesky));
    qr_update_copy(by_qr, rows);
    CHECK_CLOSE(times(by_cholesky.leftCols(q).transpose(), by_cholesky), moments, 1e-10);
    CHECK_CLOSE(times(by_qr.leftCols(q).transpose(), by_qr), moments, 1e-10);
  }
}

TEST(least_squares_ignores_units_and_dependent_columns) {
  std::mt19937 random(3);
  Mat source = noise(50, 4, random);
  const Mat target = times(source.leftCols(3), noise(3, 2, random));
  source.col(3) = source.col(0);
  source.col(1) *= 1e-15;
  CHECK_CLOSE(times(source, least_squares(source, target)), target, 1e-12);
}

TEST(leading_singular_vectors_match_the_full_decomposition) {
  std::mt19937 random(4);
  for (auto [rows, cols] : {std::pair<Index, Index>{6, 90}, {120, 150}, {150, 20}}) {
    const Mat a = noise(rows, cols, random);
    const Svd few = leading_svd(a, 6);
    const Svd all = left_svd(a);
    CHECK_CLOSE(few.values, all.values.head(6), 1e-11);
    CHECK_CLOSE(Mat(few.u.cwiseAbs()), Mat(all.u.leftCols(6).cwiseAbs()), 1e-9);
  }
  const Svd deficient = leading_svd(times(noise(40, 2, random), noise(2, 50, random)), 5);
  CHECK(deficient.values[2] < 1e-13 * deficient.values[1]);
  CHECK_CLOSE(gram(deficient.u), Mat(Mat::Identity(5, 5)), 1e-12);
}

namespace {

/// Checks leading_svd on a matrix with these singular values, greatest first, and random singular vectors.
void check_leading(const Vec& values, Index count, std::mt19937& random) {
  const Index n = values.size();
  const Mat u = left_svd(noise(n, n, random)).u;
  const Mat v = left_svd(noise(n + 5, n, random)).u;
  const Mat wide = mul(scaled(u, {}, values), v.transpose());
  for (const In a : {In(wide), In(wide).t()}) {
    const Svd found = leading_svd(a, count);
    // The solver stops at 1e-13 of the greatest value, which is at most 3 here.
    CHECK_CLOSE(found.values, values.head(count), 1e-12);
    CHECK_CLOSE(gram(found.u), Mat(Mat::Identity(count, count)), 1e-12);
    CHECK_CLOSE(gram(mul(a.t(), found.u)), Mat(values.head(count).cwiseAbs2().asDiagonal()), 1e-11);
  }
}

}  // namespace

TEST(repeated_singular_values_are_found_when_the_krylov_space_runs_out) {
  std::mt19937 random(5);
  for (Index copies = 7; copies < 24; ++copies) {
    Vec values = Vec::Zero(3 * copies);
    values.head(2 * copies).setConstant(2);
    values.head(copies).setConstant(3);
    for (Index count : {copies - 2, copies, copies + 1}) check_leading(values, count, random);
  }
}

TEST(repeated_singular_values_are_found_among_distinct_ones) {
  std::mt19937 random(6);
  for (Index copies : {2, 3, 6})
    for (double gap : {0.0, 1e-14, 1e-12, 1e-9}) {
      Vec values = Vec::LinSpaced(100, 0.1, 0.01);
      values.head(8) = Vec::LinSpaced(8, 3, 2);
      for (Index j = 1; j < copies; ++j) values[j] = values[j - 1] - gap;
      for (Index count : {copies, copies + 1}) check_leading(values, count, random);
    }
}

TEST(a_large_matrix_gives_its_repeated_and_its_zero_singular_values) {
  const Index n = 520;
  for (Index copies : {1, 3, 6})
    for (Index rank : {Index{8}, n}) {
      Vec values = Vec::Zero(n);
      values.head(rank) = Vec::LinSpaced(rank, 0.1, 0.01);
      values.head(8) = Vec::LinSpaced(8, 3, 2);
      values.head(copies).setConstant(3);
      // The start is random, so a diagonal matrix is as hard as any.
      const Mat a = values.asDiagonal();
      const Index count = rank < n ? 10 : 8;
      const Svd found = leading_svd(a, count);
      CHECK_CLOSE(found.values, values.head(count), 1e-12);
      CHECK_CLOSE(gram(mul(a, found.u)), Mat(values.head(count).cwiseAbs2().asDiagonal()), 1e-11);
    }
}

TEST(decompositions_say_when_their_input_is_not_finite) {
  std::mt19937 random(7);
  for (Index n : {1, 3, 40})
    for (double bad : {NAN, INFINITY}) {
      Mat a = gram(noise(n + 2, n, random));
      a(0, 0) = bad;
      CHECK_FAILS_NUMERICALLY(left_svd(a), "not finite");
      CHECK_FAILS_NUMERICALLY(leading_svd(a, 1), "not finite");
      CHECK_FAILS_NUMERICALLY(symmetric_eigen(a), "not finite");
      CHECK_FAILS_NUMERICALLY(covariance_root(a), "not finite");
      // Callers use these two to reject a diverged iterate, so they answer.
      CHECK(!semidefinite(a, a.diagonal()));
      CHECK(std::isinf(spectral_radius(a)));
    }
}

TEST(scalar_riccati_equation_has_its_closed_form) {
  const auto scalar = [](double value) { return Mat(Mat::Constant(1, 1, value)); };
  const auto solve = [&](double a, double c, double q, double r) {
    return steps::solve_riccati(view(scalar(a)), view(scalar(c)), view(scalar(q)), view(scalar(r))).P;
  };
  for (double a : {0.5, 0.9999, 1.0, 1.5}) {
    const double r = 25;
    const double b = r * (1 - a * a) - 1;
    const double p = (std::sqrt(b * b + 4 * r) - b) / 2;
    CHECK_CLOSE(solve(a, 1, 1, r), scalar(p), 1e-11);
  }
  CHECK_FAILS_NUMERICALLY(solve(2, 0, 1, 1), "does not observe");
  CHECK_FAILS_NUMERICALLY(solve(1, 1, 0, 1), "not driven");
  CHECK_CLOSE(*solve_lyapunov(scalar(0.5), scalar(3)), scalar(4), 1e-14);
  CHECK(!solve_lyapunov(scalar(1), scalar(1)));
}
