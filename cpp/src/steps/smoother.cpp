#include "steps/smoother.hpp"

#include "linalg/decompose.hpp"

namespace psidx {
namespace {

/// Where P J is this large, r - J P+ r would cancel three of r's digits, so r is solved for instead.
constexpr double kPreciseElement = 1e3;

}  // namespace

void sweep_adjoints(const Predictor& p, Direction direction, In samples,
                    const std::vector<Stretch>& stretches, In x, Out lambda) {
  // lambda[k-1] = Cy' Se^-1 e[k] = information_matrix' [y[k]; u[k]] - J x[k], for all k at once.
  const Out earlier = next_rows(lambda, opposite(direction));
  assign_product(earlier, samples, p.information_matrix);
  add_product(earlier, x, p.J, -1);
  // lambda[k-1] += F' lambda[k], against the order of time. lambda is a row, so it is multiplied by F.
  run_recursion(p.F, p.memory, opposite(direction), stretches, lambda);
}

void FilterCovariances::record(const KalmanFilter& filter, const Element& e) {
  updated_P = filter.updated_P;
  if (filter.P.diagonal().dot(e.J.diagonal()) > kPreciseElement)
    P = filter.P;
  else
    P.resize(0, 0);
}

Vec Adjoint::step_back(const Element& e, const Vec& x, const FilterCovariances* covariances) {
  r = e.eta - apply(e.J, x) + apply(e.Ft, r);
  if (N.size()) {
    // N <- L J + (L F') N (L F')', with L = (I + J P)^-1 = I - J P+
    Mat LFt = e.Ft;
    Mat LJ = e.J;
    if (covariances) {
      const Mat gain = mul(e.J, covariances->updated_P);
      add_product(LFt, gain, e.Ft, -1);
      add_product(LJ, gain, e.J, -1);
    }
    N = LJ + sandwich(LFt, N);
  }
  if (!covariances) return x;
  if (const Mat& P = covariances->P; P.size()) {
    // Solve (I + J P) r = r, for states scaled to unit variance.
    const Vec inverse_std = inverse_roots(P.diagonal());
    const Vec state_std = inverse_std.cwiseInverse();
    Mat system = scaled(mul(e.J, P), state_std, inverse_std);
    system.diagonal().array() += 1;
    r = scaled(solve(system, scaled(r, state_std, {})), inverse_std, {});
    return x + apply(P, r);
  }
  const Vec correction = apply(covariances->updated_P, r);
  r -= apply(e.J, correction);
  return x + correction;
}

void GapSmoother::fill(Out samples, const Boundary& boundary) {
  SampleModel& sample = filter_.sample;
  KalmanFilter& kalman = filter_.kalman;
  const Index nx = filter_.predictor.nx;

  // Forward: the Kalman filter. Its covariances are kept only for the rows where the state is uncertain.
  Mat predicted(samples.rows, nx);
  Indices record_of(samples.rows, -1);
  Index records = 0;
  Index first_gap = samples.rows;
  kalman.reset(boundary.x, boundary.P);
  for (Index k = 0; k < samples.rows; ++k) {
    poll(k);
    const Element& e = sample.element(samples.data + k * samples.stride);
    if (!sample.missing().empty()) first_gap = std::min(first_gap, k);
    kalman.update(e);
    predicted.row(k) = kalman.x;
    if (!kalman.certain) {
      if (records == size_of(recorded_)) recorded_.emplace_back();
      record_of[k] = records++;
      recorded_[record_of[k]].record(kalman, e);
    }
    kalman.predict(e);
  }

  // Backward, as far as the first gap: the smoothed state, and from it the missing values.
  Adjoint adjoint{boundary.r.size() ? boundary.r : Vec(Vec::Zero(nx)), {}};
  for (Index k = samples.rows - 1; k >= first_gap; --k) {
    poll(k);
    double* s = samples.data + k * samples.stride;
    const Element& e = sample.element(s);
    const FilterCovariances* filtered = record_of[k] < 0 ? nullptr : &recorded_[record_of[k]];
    const Vec later = adjoint.r;
    sample.impute(adjoint.step_back(e, predicted.row(k), filtered), &later, s);
  }
}

}  // namespace psidx
