// The checks in front of the steps that callers may run alone.
#include <algorithm>

#include "base/errors.hpp"
#include "base/interrupt.hpp"
#include "linalg/covariance.hpp"
#include "linalg/decompose.hpp"
#include "psid/readouts.hpp"
#include "psidx/steps.hpp"

namespace psidx {
namespace {

void require_filled(const char* name, View a) {
  if (a.empty()) refuse(name, " is empty: its shape is (", a.rows, ", ", a.cols, ")");
}

void require_regression(View source, View target) {
  require_filled("source", source);
  require_filled("target", target);
  if (source.rows != target.rows)
    refuse("source has ", counted(source.rows, "row"), " and target has ", target.rows,
           "; both need a row for each sample");
  require_matrix("source", source);
  require_matrix("target", target);
  const double p = double(source.cols);
  require_room("the regression", 3 * p * (p + double(target.cols)), "check that samples are in rows");
}

/// Brings the values near 1, exactly, so that their squares neither overflow nor vanish.
struct Rescaled {
  Rescaled(View a, bool by_column)
      : values(to_mat(a)), scales(values.cwiseAbs().colwise().maxCoeff().transpose()) {
    if (!by_column) scales.setConstant(scales.maxCoeff());
    for (double& scale : scales) scale = std::isnormal(scale) ? std::ldexp(1.0, -std::ilogb(scale)) : 1;
    values.array().rowwise() *= scales.transpose().array();
  }
  Mat values;
  Vec scales;
};

}  // namespace

Matrix steps::hankel(View y, Index rows) {
  require_filled("y", y);
  if (rows < 1 || rows > y.rows)
    refuse("rows is ", rows, ", but must be from 1 to the number of samples in y, ", y.rows);
  const Index windows = y.rows - rows + 1;
  require_room("the Hankel matrix", double(windows) * double(rows) * double(y.cols),
               "lower rows, or use fit, which never stores it");
  Matrix out(windows, rows * y.cols);
  for (Index k = 0; k < windows; ++k) {
    poll(k);
    for (Index lag = 0; lag < rows; ++lag)
      for (Index j = 0; j < y.cols; ++j) out(k, lag * y.cols + j) = y(k + lag, j);
  }
  return out;
}

Matrix steps::project(View target, View source) {
  require_regression(source, target);
  const Rescaled x(source, true);
  Matrix out(target.rows, target.cols);
  assign_product({out.data(), out.rows(), out.cols(), out.cols()}, x.values, least_squares(x.values, target));
  return out;
}

Matrix steps::reduced_rank_regression(View source, View target, Index rank) {
  require_regression(source, target);
  const Index most = std::min(source.cols, target.cols);
  if (rank < 1 || rank > most)
    refuse("rank is ", rank, ", but must be from 1 to ", most, ", the lesser width of source and target");
  const Rescaled x(source, true);
  const Rescaled y(target, false);
  return to_matrix(scaled(reduced_rank(x.values, y.values, rank), x.scales, y.scales.cwiseInverse()));
}

steps::RiccatiSolution steps::solve_riccati(View A, View Cy, View Q, View R, View S) {
  require_filled("A", A);
  require_filled("Cy", Cy);
  const Index nx = A.rows;
  const Index ny = Cy.rows;
  require_matrix("A", A, nx, nx);
  require_matrix("Cy", Cy, ny, nx);
  System system;
  system.A = to_mat(A);
  system.Cy = to_mat(Cy);
  system.Q = require_symmetric("Q", Q, nx);
  system.R = require_symmetric("R", R, ny);
  system.S = absent(S) ? zeros(nx, ny) : to_mat(S);
  require_matrix("S", view(system.S), nx, ny);
  const Gains g = psidx::solve_riccati(system);
  return {to_matrix(g.P),  to_matrix(g.K), to_matrix(g.Kf), to_matrix(g.Kv),
          to_matrix(g.Se), g.residual,     g.radius};
}

}  // namespace psidx
