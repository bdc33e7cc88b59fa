#include "steps/readouts.hpp"

#include "linalg/decompose.hpp"
#include "linalg/triangular.hpp"
#include "steps/rrr.hpp"

namespace psidx {
namespace {

/// The share added to the diagonal of phi's Gram matrix.
constexpr double kFusingRidge = 0.01;

Mat weighted_reduced_rank(const Features& f, In source, In target, Index rank, const Vec& weights) {
  const Mat weighted = reduced_rank(source, scaled(target, {}, weights), rank, f.tolerance());
  return scaled(weighted, {}, weights.cwiseInverse()).transpose();
}

}  // namespace

Readout as_readout(const FilterReadout& filter, const System& system) {
  const Mat on_u = filter.Dz - mul(filter.CzKf, system.Dy);
  const Mat on_x = filter.Cz - mul(filter.CzKf, system.Cy);
  return {beside(filter.CzKf, on_u).transpose(), on_x.transpose(), {}};
}

Mat ReadoutProblem::predictor_residual(const FilterReadout& readout) const {
  return to_mat(target) - mul(features.states(first, predictor.nx), readout.Cz.transpose()) -
         mul(features.u(), readout.Dz.transpose());
}

Mat ReadoutProblem::filter_residual(const FilterReadout& readout) const {
  return predictor_residual(readout) - mul(features.innovations(predictor, first), readout.CzKf.transpose());
}

Mat regress_predictor(const ReadoutProblem& p) {
  const Features& f = p.features;
  return least_squares(beside(f.states(p.first, p.predictor.nx), f.u()), p.target, f.tolerance());
}

FilterReadout regress_filter(const ReadoutProblem& p, const Mat& predictor_coefficients, const Vec& weights) {
  const Index nx = p.predictor.nx;
  FilterReadout out;
  out.Cz = predictor_coefficients.topRows(nx).transpose();
  out.Dz = predictor_coefficients.bottomRows(p.predictor.system.nu()).transpose();
  const Mat e = p.features.innovations(p.predictor, p.first);
  out.CzKf = weighted_reduced_rank(p.features, e, p.predictor_residual(out), nx, weights);
  return out;
}

Mat regress_leads(const Features& f, const Predictor& predictor, const FilterReadout& readout, Index leads,
                  const Vec& weights) {
  Mat x = to_mat(f.states(0, predictor.nx));
  Mat target(x.rows(), 0);
  for (Index l = 0; l <= leads; ++l) {
    const Mat residual =
        to_mat(f.z(l)) - mul(x, readout.Cz.transpose()) - mul(f.u(l), readout.Dz.transpose());
    target = beside(target, residual);
    x = mul(x, predictor.system.A.transpose()) + mul(f.u(l), predictor.system.B.transpose());
  }
  const Mat e = f.innovations(predictor, 0);
  return weighted_reduced_rank(f, e, target, predictor.nx, weights.replicate(leads + 1, 1));
}

SmootherReadout regress_smoother(const Features& f, Index nx, const Mat& residual, bool backward) {
  const In lambda = f.states(nx, nx);
  SmootherReadout out;
  out.M = least_squares(lambda, residual, f.tolerance()).transpose();
  out.residual = residual - mul(lambda, out.M.transpose());
  out.W.resize(residual.cols(), 0);
  if (!backward) return out;

  const Mat phi = beside(beside(f.ones(), f.samples()), f.states(0, 4 * nx));
  Mat sums = gram(phi);
  sums.diagonal() *= 1 + kFusingRidge;
  out.W = solve_semidefinite(sums, mul(phi.transpose(), out.residual)).transpose();
  add_product(out.residual, phi, out.W.transpose(), -1);
  return out;
}

}  // namespace psidx
