// The method's steps one at a time, on the code that a fit runs. Rows are samples; only `identify` centres.
// Each throws std::invalid_argument for an input that is empty, not finite or of the wrong shape.
#pragma once

#include "psidx/fit.hpp"

namespace psidx::steps {

/// The block Hankel matrix of y, (n - rows + 1, rows ny): row k holds y[k], .., y[k + rows - 1].
/// NaN is copied like any value. A result of over 16 GiB is refused.
[[nodiscard]] PSIDX_API Matrix hankel(View y, Index rows);

/// The fitted values of `target`, (n, q), regressed on `source`, (n, p), whose columns may be dependent.
[[nodiscard]] PSIDX_API Matrix project(View target, View source);

/// As in StateSpace. Without inputs, B and Dy have no columns.
struct Identification {
  Matrix A, B, Cy, Dy, Q, R, S;
  std::vector<std::string> warnings, warning_codes;
};

/// The two stages of PSID: the dynamics and noises of the model that `fit` gives for the same arguments.
/// It takes what `fit` takes, so the signals may have trials and missing samples, and z and u may be absent.
[[nodiscard]] PSIDX_API Identification identify(const Signal& y, const Signal& z, const FitOptions& options,
                                                const Signal& u = {});

/// The B, (p, q), of rank at most `rank` that minimises |target - source B| (Izenman, 1975).
/// `rank` runs from 1 to min(p, q).
[[nodiscard]] PSIDX_API Matrix reduced_rank_regression(View source, View target, Index rank);

struct RiccatiSolution {
  Matrix P, K, Kf, Kv, Se;
  double residual = 0;  // of the equation, each entry relative to the size of its terms
  double radius = 0;    // of A - K Cy
};

/// The stabilising solution of P = A P A' + Q - K Se K', with Se = Cy P Cy' + R and K = (A P Cy' + S) Se^-1.
/// R may be singular, and an empty S is zero. Where there is no such solution, the exception says why.
[[nodiscard]] PSIDX_API RiccatiSolution solve_riccati(View A, View Cy, View Q, View R, View S = {});

}  // namespace psidx::steps
