// The filter gain Kf itself, where z shows it.
//
// y alone fixes K but not Kf. The filter's read-out estimates Gamma Kf, with Gamma = [Cz; Cz A; ..], so
//
//   Kf = pinv(Gamma) (Gamma Kf)        if Gamma has full column rank.
//
// An estimated Gamma has full rank by noise alone, so its least singular value must stand well above its
// sampling error. With more than one block row it also needs S = 0, and so K = A Kf.
#include "linalg/triangular.hpp"
#include "psid/stages.hpp"

namespace psidx {
namespace {

/// An effect counts as real at this many standard errors.
constexpr double kSignificant = 3;
/// A short horizon biases K by a few percent, so it may differ from A Kf by this share.
constexpr double kGainBias = 0.1;
/// Keeps the sampling error of a model with a unit root finite.
constexpr double kSlowestMode = 0.9999;

/// The regression of [z[k]; z[k+1]; ..] on the predicted state and the inputs.
struct FutureRegression {
  FutureRegression(const Features& f, Index nx, Index samples) {
    const In x = f.states(0, nx);
    Mat future(x.rows, 0);
    Mat known = to_mat(x);
    for (Index l = 0; l < samples; ++l) {
      future = beside(future, f.z(l));
      known = beside(known, f.u(l));
    }
    const Mat coefficients = least_squares(known, future, f.tolerance());
    gamma = coefficients.topRows(nx).transpose();
    errors = future - mul(known, coefficients);
    state_root = Mat::Zero(nx, nx);
    qr_update_copy(state_root, x);
    units = inverse_roots(sums_of_squares(errors.leftCols(f.z().cols))).replicate(samples, 1);
  }

  /// With white states, and z in units of its error.
  [[nodiscard]] double least_singular_value(In of) const {
    return left_svd(mul(scaled(of, units, {}), state_root.transpose())).values[state_root.rows() - 1];
  }

  Mat gamma, errors;
  Mat state_root;  // the R factor of the states
  Vec units;
};

/// In those units each entry of Gamma is known to about 1 / sqrt(samples). A state that was picked from the
/// whole past for its likeness to z, or a slow one, seems larger by chance.
double sampling_error(const Features& f, const Predictor& p, Index gamma_rows, Index horizon) {
  const double rows = double(gamma_rows);
  const double slow = std::pow(std::min(spectral_radius(p.system.A), kSlowestMode), 2);
  const double by_picking = std::sqrt(rows) + std::sqrt(double(horizon * p.ny));
  const double by_slowness = std::sqrt(rows * (1 + slow) / (1 - slow));
  return std::max(by_picking, by_slowness) / std::sqrt(f.count());
}

/// |K - A Kf| / |K|, as they move white states; or 0 if bias or chance could explain the difference.
double gain_mismatch(const Features& f, const Predictor& p, const FutureRegression& future, const Mat& gamma,
                     const Mat& Kf) {
  const Mat e = f.innovations(p, 0);
  const auto size = [&](Mat gain) {
    solve_upper_transposed(future.state_root, gain);
    return mul(e, gain.transpose()).norm();
  };
  const double mismatch = size(p.gains.K - mul(p.system.A, Kf));
  const double share = mismatch / size(p.gains.K);
  const Mat white = mul(gamma, future.state_root.transpose());
  const Mat information = mul(white.transpose(), solve_semidefinite(gram(future.errors), white));
  const double chi_square = mismatch * mismatch * symmetric_eigen(information).values[0] * f.count();
  return share > kGainBias && chi_square > kSignificant * kSignificant * double(p.nx * p.ny) ? share : 0;
}

template <class... Parts>
FilterGain refusal(const Parts&... parts) {
  return {{}, text(parts...)};
}

}  // namespace

FilterGain solve_filter_gain(const Fit& fit) {
  const Index h = fit.options.filter_horizon;
  const Features& f = h > 1 ? fit.with_leads : fit.features;
  const Predictor& p = fit.predictor();
  const Mat& Cz = fit.filter.Cz;
  const Index nx = p.nx;
  const Index nz = Cz.rows();
  if (fit.n1 < nx)
    return refusal("only n1 = ", fit.n1, " of the nx = ", nx,
                   " states come from z, and y alone gives K but not Kf; CzKf is all that filtering needs");
  if (h * nz < nx)
    return refusal("filter_horizon = ", h, " with ", counted(nz, "channel"), " of z cannot show nx = ", nx,
                   " states; if S = 0, raise filter_horizon to at least ", (nx + nz - 1) / nz);
  Mat gamma = Cz;
  for (Index l = 1; l < h; ++l) gamma = above(gamma, mul(gamma.bottomRows(nz), p.system.A));

  // States that z does not show make A wrong, and then Gamma has full rank however long the recording. The
  // regression of z's future on the state does not pass through A, and keeps the true rank.
  const FutureRegression future(f, nx, h);
  const double least =
      std::min(future.least_singular_value(gamma), future.least_singular_value(future.gamma));
  const double error = sampling_error(f, p, gamma.rows(), fit.data().shape.horizon);
  if (!(least > kSignificant * error))
    return refusal(
        "z shows only some of the states, or too faintly for this many samples: the least singular value of "
        "[Cz; Cz A; ..] is ",
        least, ", not well above its sampling error of ", error, "; CzKf is all that filtering needs");

  const Mat Kf = least_squares(scaled(gamma, future.units, {}), scaled(fit.gamma_kf, future.units, {}));
  if (const double mismatch = h > 1 ? gain_mismatch(f, p, future, gamma, Kf) : 0; mismatch > 0)
    return refusal(
        "filter_horizon above 1 needs S = 0, and so K = A Kf, but the two differ by ",
        std::round(100 * mismatch),
        "%, beyond their sampling error. If S is 0, raise horizon or nx; if not, CzKf is biased too, "
        "so use filter_horizon = 1");
  return {Kf, ""};
}

}  // namespace psidx
