// Runs the filter and the smoothers over a recording, a segment at a time. To smooth, the filter's state is
// kept only at each segment's start and the segment is filtered again, so that gains are never held for every
// sample.
#include <cmath>

#include "base/errors.hpp"
#include "linalg/covariance.hpp"
#include "linalg/decompose.hpp"
#include "linalg/triangular.hpp"
#include "stochastic/smoothers.hpp"

namespace psidx {
namespace {

using namespace stochastic;
using Estimator = StochasticModel::Estimator;

constexpr Index kSegment = 256;  // samples: enough for fast products, and few enough that their gains fit
/// y's spectrum is singular if its correlations have an eigenvalue under this: a few hundred roundings.
constexpr double kSingularSpectrum = 1e-13;
/// The share of each channel's variance that is then added to R: ten times what Cholesky needs to trust Se.
constexpr double kNoiseFloor = 1e-11;

void require_signal(const System& s, View y) {
  if (y.rows == 0) refuse("y has no samples");
  if (y.cols != s.ny())
    refuse("y has ", counted(y.cols, "channel"), ", but the model has ", s.ny(),
           y.rows == s.ny() ? "; time is the first axis, so transpose it" : "");
  for (Index k = 0; k < y.rows; ++k)
    for (Index j = 0; j < y.cols; ++j)
      if (std::isinf(y(k, j)))
        refuse("y is infinite at row ", k, ", channel ", j, "; mark a missing value with NaN");
}

Filter::State first_state(const System& s, View P0) {
  Mat root = Mat::Identity(s.nx(), s.nx());
  if (!absent(P0)) {
    const Mat P = require_symmetric("P0", P0, s.nx());
    require_semidefinite("P0", P);
    root = covariance_root(P);
  }
  return {Row::Zero(s.nx()), root, nullptr, {}};
}

/// Where y has fewer independent noises than channels, Se turns singular and the gain is not unique. Most of
/// the choices are unstable and amplify rounding without bound; a trace of noise on y selects a stable one.
void add_noise_floor(System& s, const Mat& first_root) {
  const auto regular = [](Mat a) { return cholesky(a, kSafePivot); };
  if (regular(s.R)) return;
  // The transfer function from the noises to y has the same rank at almost every point, so take it at an
  // arbitrary one beyond A's eigenvalues.
  const Mat shifted = 1.2345 * std::max(1.0, spectral_radius(s.A)) * Mat::Identity(s.nx(), s.nx()) - s.A;
  const Mat through = solve(shifted.transpose(), s.Cy.transpose());
  const Mat root = covariance_root(primary_noise(s));
  const Mat spectrum = gram(Mat(root.rightCols(s.ny()) + mul(root.leftCols(s.nx()), through)));
  const Vec scale = inverse_roots(spectrum.diagonal());
  if (symmetric_eigen(scaled(spectrum, scale, scale)).values[0] > kSingularSpectrum) return;
  const Vec noisy = spectrum.diagonal() + s.R.diagonal();
  const Vec prior = gram(mul(first_root, through)).diagonal();
  for (Index j = 0; j < s.ny(); ++j) s.R(j, j) += kNoiseFloor * (noisy[j] > 0 ? noisy[j] : prior[j]);
}

/// Runs an estimator over a recording, and fills whichever of z and the states it is given.
class Estimation {
 public:
  Estimation(const System& s, View y, View u, Matrix* z, StochasticModel::States* states)
      : s_(s), filter_(s), y_(y), u_(u), z_(z), states_(states) {}

  void causal(Filter::State state, bool filtered) {
    for (Index begin = 0; begin < y_.rows; begin += kSegment) {
      const FilteredSegment segment = run(state, begin);
      const Index count = segment.y.rows();
      Mat x = segment.predicted.topRows(count);
      Mat P;
      if (filtered) x += segment.update;
      store_means(begin, x, filtered ? segment.eps : Mat::Zero(count, s_.nz()));
      for (Index k = 0; k < count && states_; ++k) {
        const Step& step = *segment.steps[k];
        if (k == 0 || segment.steps[k] != segment.steps[k - 1])
          P = filtered ? gram(filter_.filtered_root(step)) : step.P;
        store_covariance(begin + k, P);
      }
    }
  }

  void smooth(Filter::State state, Estimator method) {
    std::vector<Filter::State> starts{state};
    for (Index begin = 0; begin + kSegment < y_.rows; begin += kSegment) {
      (void)run(state, begin);
      starts.push_back(state);
    }
    const auto smoother = make_smoother(method, filter_, states_ != nullptr);
    for (; !starts.empty(); starts.pop_back()) {
      const Index begin = (size_of(starts) - 1) * kSegment;
      const FilteredSegment segment = run(starts.back(), begin);
      Mat x = segment.predicted.topRows(segment.y.rows()) + segment.update;
      Mat eps = segment.eps;
      for (Index k = x.rows() - 1; k >= 0; --k) {
        smoother->correct(segment, k, &x(k, 0), eps.data() + k * s_.nz());
        if (states_) store_covariance(begin + k, smoother->covariance());
      }
      store_means(begin, x, eps);
    }
  }

 private:
  FilteredSegment run(Filter::State& state, Index begin) const {
    const Index end = std::min(begin + kSegment, y_.rows);
    return filter_.run(state, y_.slice(begin, end), u_.slice(begin, end));
  }

  void store_means(Index begin, const Mat& x, Mat eps) {
    if (!x.allFinite())
      fail_numerically("the estimate overflows near row ", begin,
                       "; rescale y, or check that the model suits it");
    if (states_) std::copy_n(x.data(), x.size(), &states_->x(begin, 0));
    if (!z_) return;
    add_product(eps, x, s_.Cz.transpose());
    if (s_.nu() > 0) add_product(eps, u_.slice(begin, begin + x.rows()), s_.Dz.transpose());
    std::copy_n(eps.data(), eps.size(), &(*z_)(begin, 0));
  }

  void store_covariance(Index k, const Mat& P) { std::copy_n(P.data(), P.size(), &states_->P(k, 0)); }

  const System& s_;
  const Filter filter_;
  const View y_, u_;
  Matrix* z_;
  StochasticModel::States* states_;
};

void estimate(System s, Estimator estimator, View y, View u, View P0, Matrix* z,
              StochasticModel::States* states) {
  require_signal(s, y);
  require_input(s, u, y.rows);
  const Filter::State start = first_state(s, P0);
  add_noise_floor(s, start.root);
  if (z) *z = Matrix(y.rows, s.nz());
  if (states) *states = {Matrix(y.rows, s.nx()), Matrix(y.rows, s.nx() * s.nx())};
  Estimation estimation(s, y, u, z, states);
  if (estimator == Estimator::predict || estimator == Estimator::filter)
    estimation.causal(start, estimator == Estimator::filter);
  else
    estimation.smooth(start, estimator);
}

}  // namespace

Matrix StochasticModel::estimate_z(Estimator estimator, View y, View u, View P0) const {
  if (nz() == 0) refuse("this model has no z to estimate; give it a Cz, or estimate its states");
  Matrix z;
  estimate(to_system(p_), estimator, y, u, P0, &z, nullptr);
  return z;
}

StochasticModel::States StochasticModel::estimate_x(Estimator estimator, View y, View u, View P0) const {
  require_room("a covariance for every sample", double(y.rows) * double(nx() * nx()),
               "for the means alone, estimate z with Cz = I");
  States states;
  estimate(to_system(p_), estimator, y, u, P0, nullptr, &states);
  return states;
}

}  // namespace psidx
