// Runs the filter and the smoothers over a recording, a segment at a time. To smooth, the filter's state is
// kept only at each segment's start and the segment is filtered again, so that gains are never held for every
// sample.
#include <cmath>
#include <functional>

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
  const Mat root = covariance_root(s.noise());
  const Mat spectrum = gram(Mat(root.rightCols(s.ny()) + mul(root.leftCols(s.nx()), through)));
  const Vec scale = inverse_roots(spectrum.diagonal());
  if (symmetric_eigen(scaled(spectrum, scale, scale)).values[0] > kSingularSpectrum) return;
  const Vec noisy = spectrum.diagonal() + s.R.diagonal();
  const Vec prior = gram(mul(first_root, through)).diagonal();
  for (Index j = 0; j < s.ny(); ++j) s.R(j, j) += kNoiseFloor * (noisy[j] > 0 ? noisy[j] : prior[j]);
}

/// Writes the filter's error covariances to the rows of P.
void write_covariances(const Filter& filter, const FilteredSegment& segment, bool updated, Out P) {
  Mat covariance;
  for (Index k = 0; k < P.rows; ++k) {
    const Step& step = *segment.steps[k];
    if (k == 0 || segment.steps[k] != segment.steps[k - 1])
      covariance = updated ? gram(filter.filtered_root(step)) : step.P;
    std::copy_n(covariance.data(), P.cols, P.row(k));
  }
}

/// Gives each segment's estimates to `store`. If P has columns, the error covariances go to its rows.
void estimate(System s, Estimator estimator, View y, View u, View P0, Out P,
              const std::function<void(Index begin, Index end, FilteredSegment&)>& store) {
  require_signal(s, y);
  require_input(s, u, y.rows);
  Filter::State state = first_state(s, P0);
  add_noise_floor(s, state.root);
  const Filter filter(s);
  const std::unique_ptr<Smoother> smoother = make_smoother(estimator, filter, P.cols > 0);
  const bool updated = estimator != Estimator::predict;
  const auto run_segment = [&](Filter::State& from, Index begin) {
    const Index end = std::min(begin + kSegment, y.rows);
    FilteredSegment segment = filter.run(from, y.slice(begin, end), u.slice(begin, end), updated);
    if (smoother)
      smoother->correct(segment, P.slice(begin, end));
    else if (P.cols > 0)
      write_covariances(filter, segment, updated, P.slice(begin, end));
    if (!segment.x.allFinite())
      fail_numerically("the estimate overflows near row ", begin,
                       "; rescale y, or check that the model suits it");
    store(begin, end, segment);
  };

  if (!smoother) {
    for (Index begin = 0; begin < y.rows; begin += kSegment) run_segment(state, begin);
    return;
  }
  std::vector<Filter::State> starts{state};
  for (Index end = kSegment; end < y.rows; end += kSegment) {
    (void)filter.run(state, y.slice(end - kSegment, end), u.slice(end - kSegment, end), false);
    starts.push_back(state);
  }
  for (; !starts.empty(); starts.pop_back()) run_segment(starts.back(), (size_of(starts) - 1) * kSegment);
}

}  // namespace

Matrix StochasticModel::estimate_z(Estimator estimator, View y, View u, View P0) const {
  if (nz() == 0) refuse("this model has no z to estimate; give it a Cz, or estimate its states");
  const System s = to_system(p_);
  Matrix z(y.rows, nz());
  estimate(s, estimator, y, u, P0, {nullptr, 0, 0, 0}, [&](Index begin, Index end, FilteredSegment& segment) {
    add_product(segment.eps, segment.x, s.Cz.transpose());
    add_product(segment.eps, u.slice(begin, end), s.Dz.transpose());
    std::copy_n(segment.eps.data(), segment.eps.size(), &z(begin, 0));
  });
  return z;
}

StochasticModel::States StochasticModel::estimate_x(Estimator estimator, View y, View u, View P0) const {
  const Index width = nx() * nx();
  require_room("a covariance for every sample", double(y.rows) * double(width),
               "for the means alone, estimate z with Cz = I");
  States out{Matrix(y.rows, nx()), Matrix(y.rows, width)};
  estimate(to_system(p_), estimator, y, u, P0, {out.P.data(), y.rows, width, width},
           [&](Index begin, Index, FilteredSegment& segment) {
             std::copy_n(segment.x.data(), segment.x.size(), &out.x(begin, 0));
           });
  return out;
}

}  // namespace psidx
