#include "fit/readouts.hpp"

#include <cmath>

#include "base/errors.hpp"
#include "linalg/triangular.hpp"
#include "steps/rrr.hpp"

namespace psidx {
namespace {

Vec squares(In a) { return to_mat(a).colwise().squaredNorm().transpose(); }

Mat weighted_reduced_rank(const Features& f, In source, In target, Index rank, const Vec& weights) {
  return scaled(reduced_rank(source, scaled(target, {}, weights), rank, f.tolerance()), {},
                weights.cwiseInverse())
      .transpose();
}

}  // namespace

Features::Features(const Pass& pass, Summary summary, const Moments& moments)
    : states_(pass.state_width()),
      ny_(pass.ny()),
      nu_(size_of(pass.u_channels)),
      nz_(size_of(pass.z_channels)),
      tolerance_(pass.triangular ? 1e-13 : 1e-7),
      rows_(std::move(summary.factor)) {
  if (pass.weights.size()) z_weights_ = pass.weights.tail(nz_);
  if (pass.triangular) return;
  Mat& sums = summary.products;
  if (const Index d = pass.width(); !pass.sample_gram) {
    sums.block(states_, states_, d, d) = moments.sample_gram();
    sums.col(states_ + d).segment(states_, d) = moments.sum + moments.rest_sum;
    sums(states_ + d, states_ + d) = double(moments.count + moments.rest_count);
  }
  mirror_upper(sums);
  rows_ = pivoted_cholesky(sums).rows;
}

Mat Features::innovations(const Recursion& model, Index first) const {
  Mat e = to_mat(In(samples().t().slice(0, ny_)).t());
  add_product(e, u(), model.Dy.transpose(), -1);
  add_product(e, states(first, model.nx), model.Cy.transpose(), -1);
  return e;
}

void Features::add_noise(Index first, const Mat& covariance) {
  const Mat root = pivoted_cholesky(Mat(count() * covariance)).rows;
  rows_ = above(rows_, Mat(Mat::Zero(root.rows(), rows_.cols())));
  rows_.bottomRows(root.rows()).middleCols(first, root.cols()) = root;
}

Vec Features::r2(const Mat& residual) const {
  const Vec raw = squares(z()), sums = mul(z().t(), ones());
  // Weighting for holes adds noise to z, which is in both sums of squares and belongs in neither.
  Vec noise = Vec::Zero(nz_);
  if (z_weights_.size()) noise = raw.array() * (1 - z_weights_.array().inverse());
  return 1 - (squares(residual) - noise).array() / (raw - sums.cwiseAbs2() / count() - noise).array();
}

Mat predict_residual(const Features& f, const FilterReadout& readout, Index first, In target) {
  return to_mat(target) - mul(f.states(first, readout.Cz.cols()), readout.Cz.transpose()) -
         mul(f.u(), readout.Dz.transpose());
}

Mat filter_residual(const Features& f, const Recursion& model, const FilterReadout& readout, Index first,
                    In target) {
  return predict_residual(f, readout, first, target) -
         mul(f.innovations(model, first), readout.CzKf.transpose());
}

FilterReadout regress_filter(const Features& f, const Recursion& model, Index first, In target,
                             const Vec& weights, const Mat& given) {
  const Mat known = beside(f.states(first, model.nx), f.u()), e = f.innovations(model, first);
  const Mat direct = given.size() ? given : least_squares(known, target, f.tolerance());
  FilterReadout out;
  out.Cz = direct.topRows(model.nx).transpose();
  out.Dz = direct.bottomRows(direct.rows() - model.nx).transpose();
  const Mat left = predict_residual(f, out, first, target);
  out.CzKf = weighted_reduced_rank(f, e, left, model.nx, weights);
  return out;
}

Mat regress_leads(const Features& f, const Recursion& model, const FilterReadout& readout, Index leads,
                  const Vec& weights) {
  Mat x = to_mat(f.states(0, model.nx)), target(x.rows(), 0);
  for (Index l = 0; l <= leads; ++l) {
    target = beside(
        target, Mat(to_mat(f.z(l)) - mul(x, readout.Cz.transpose()) - mul(f.u(l), readout.Dz.transpose())));
    x = mul(x, model.A.transpose()) + mul(f.u(l), model.B.transpose());
  }
  return weighted_reduced_rank(f, f.innovations(model, 0), target, model.nx, weights.replicate(leads + 1, 1));
}

FilterGain solve_filter_gain(const Features& f, const Recursion& model, const FilterReadout& readout,
                             const Mat& gamma_kf, const Report& report) {
  const Index nx = model.nx, nz = readout.Cz.rows(), h = gamma_kf.rows() / nz;
  if (report.n1 < nx)
    return {{},
            text("only n1 = ", report.n1, " of the nx = ", nx,
                 " states come from z, and y alone gives K but not Kf; "
                 "CzKf is all that filtering needs")};
  if (h * nz < nx)
    return {{},
            text("filter_horizon = ", h, " with ", counted(nz, "channel"), " of z cannot show nx = ", nx,
                 " states; if S = 0, raise filter_horizon to at least ", (nx + nz - 1) / nz)};
  Mat gamma = readout.Cz;
  for (Index l = 1; l < h; ++l) gamma = above(gamma, mul(gamma.bottomRows(nz), model.A));

  // States that z does not show make A wrong, and then [Cz; Cz A; ..] has full rank however long the
  // recording. The regression of z's future on the state does not pass through A, and keeps the true rank.
  const In x = f.states(0, nx);
  Mat future(x.rows, 0), known = to_mat(x), root = Mat::Zero(nx, nx);
  for (Index l = 0; l < h; ++l) future = beside(future, f.z(l)), known = beside(known, f.u(l));
  const Mat direct = least_squares(known, future, f.tolerance());
  qr_update_copy(root, x);

  // With white states and z in units of its error, each entry of Gamma is known to about 1 / sqrt(samples).
  // A state picked from the whole past for its likeness to z, or a slow one, seems larger by chance.
  const Mat errors = future - mul(known, direct);
  const Vec units = inverse_roots(squares(errors.leftCols(nz))).replicate(h, 1);
  const auto least_of = [&](In g) {
    return left_svd(mul(scaled(g, units, {}), root.transpose())).values[nx - 1];
  };
  const double least = std::min(least_of(gamma), least_of(direct.topRows(nx).transpose()));
  const double slow = std::pow(std::min(report.radius_A, 0.9999), 2), rows = double(h * nz);
  const double error = std::max(std::sqrt(rows) + std::sqrt(double(report.horizon * model.ny)),
                                std::sqrt(rows * (1 + slow) / (1 - slow))) /
                       std::sqrt(f.count());
  if (!(least > 3 * error))
    return {
        {},
        text("z shows only some of the states, or too faintly for this many samples: the least singular "
             "value of [Cz; Cz A; ..] is ",
             least, ", not well above its sampling error of ", error, "; CzKf is all that filtering needs")};
  const Mat Kf = least_squares(scaled(gamma, units, {}), scaled(gamma_kf, units, {}));
  if (h == 1) return {Kf, ""};

  // Later samples of z show Kf only if S = 0, and then K = A Kf. Compare the two on white states.
  // A short horizon biases K by a few percent, which is let pass.
  const Mat e = f.innovations(model, 0), seen = mul(gamma, root.transpose());
  const auto size = [&](Mat gain) {
    solve_upper_transposed(root, gain);
    return mul(e, gain.transpose()).norm();
  };
  const double information =
      symmetric_eigen(mul(seen.transpose(), solve_semidefinite(gram(errors), seen))).values[0] * f.count();
  const double mismatch = size(model.K - mul(model.A, Kf)), whole = size(model.K);
  if (mismatch > 0.1 * whole && mismatch * mismatch * information > 9 * double(nx * model.ny))
    return {{},
            text("filter_horizon above 1 needs S = 0, and so K = A Kf, but the two differ by ",
                 std::round(100 * mismatch / whole),
                 "%, beyond their sampling error. If S is 0, raise horizon or nx; if not, CzKf is biased "
                 "too, so use filter_horizon = 1")};
  return {Kf, ""};
}

SmootherReadout regress_smoother(const Features& f, const Recursion& model, const Mat& residual, bool fuse) {
  const Index nx = model.nx;
  SmootherReadout out;
  out.M = least_squares(f.states(nx, nx), residual, f.tolerance()).transpose();
  out.residual = residual - mul(f.states(nx, nx), out.M.transpose());
  out.W.resize(residual.cols(), 0);
  if (!fuse) return out;
  const Mat phi = beside(beside(f.ones(), f.samples()), f.states(0, 4 * nx));
  Mat sums = gram(phi);
  sums.diagonal() *= 1.01;
  out.W = solve_semidefinite(sums, mul(phi.transpose(), out.residual)).transpose();
  add_product(out.residual, phi, out.W.transpose(), -1);
  return out;
}

}  // namespace psidx
