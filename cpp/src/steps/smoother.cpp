#include "steps/smoother.hpp"

#include "kernels/kernels.hpp"
#include "linalg/decompose.hpp"

namespace psidx {

void sweep_adjoints(const SteadyLoop& p, Direction direction, In samples,
                    const std::vector<Stretch>& stretches, In x, Out lambda) {
  // lambda[k-1] = Cy' Se^-1 e[k] = information_matrix' [y[k]; u[k]] - J x[k], for all k at once.
  const Out earlier = next_rows(lambda, opposite(direction));
  assign_product(earlier, samples, p.information_matrix);
  add_product(earlier, x, p.J, -1);
  // lambda[k-1] += F' lambda[k], against the order of time. lambda is a row, so it is multiplied by F.
  run_recursion(p.F, p.memory, opposite(direction), stretches, lambda);
}

Element summarise_steady(const SteadyLoop& p, Direction direction, In samples, bool with_eta) {
  const Index n = samples.rows;
  const Index nx = p.F.rows();
  const std::vector<Stretch> whole{{0, n, nullptr}};
  Mat rows(n + 2, with_eta ? 2 * nx : nx);
  const Out x = rows.block(1, 0, n, nx);
  predict_states(p, direction, samples, whole, x);
  Element e{{}, {}, {}, past_the_end(p.F, direction, x), Vec::Zero(nx)};
  if (!with_eta) return e;
  const Out lambda = rows.block(1, nx, n, nx);
  sweep_adjoints(p, direction, samples, whole, x, lambda);
  e.eta = past_the_end(p.Ft, opposite(direction), lambda);
  return e;
}

void FilterCovariances::record(const KalmanFilter& filter, const Element& e) {
  updated_P = filter.updated_P;
  if (filter.outweighed_by(e.J))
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

void GapSmoother::record(const Element& e) {
  const KalmanFilter& kalman = filter.kalman;
  const SampleModel& sample = filter.sample;
  const Index nx = scratch_.size();
  const auto push = [&](const double* values, Index count) {
    tape_.insert(tape_.end(), values, values + count);
  };
  const Row row{int(sample.missing().size()), !kalman.certain,
                !kalman.certain && kalman.outweighed_by(filter.predictor.J)};
  rows_.push_back(row);
  // eta - J x+
  push(e.eta.data(), nx);
  kernels::active().combine(e.J.data(), nx, nx, nx, -1, kalman.updated_x.data(), &tape_[tape_.size() - nx]);
  if (row.uncertain) push(kalman.updated_P.data(), nx * nx);
  const View slopes = sample.on_state();  // those on the adjoint follow in each row
  for (Index i = 0; i < row.missing; ++i) {
    push(slopes.data + i * slopes.row_stride, 2 * nx);
    channels_.push_back(sample.missing()[i]);
  }
  if (!row.precise) return;
  precise_.push_back({e, kalman.x, {}});
  precise_.back().covariances.record(kalman, e);
}

// A sample's F and J differ from the complete ones by a term for each missing value, so they need not be
// kept. With E those values' slopes on the state, and K and H their rows of the input and information
// matrices:
//
//   g = F' r + E' K r        x = x+ + P+ g        r = (eta - J x+) + g - (J - H' E) P+ g
void GapSmoother::step_back(const double* later_r, double* r, double* x, double* sample) {
  const kernels::Table& kernel = kernels::active();
  const Predictor& p = filter.predictor;
  const Index nx = p.nx;
  const auto vec = [nx](const double* values) { return Eigen::Map<const Vec>(values, nx); };
  const auto add = [&](double weight, const double* values, double* to) {
    kernel.combine(values, 0, 1, nx, 1, &weight, to);
  };
  const Row row = rows_.back();
  const std::size_t at = tape_.size() - (nx + (row.uncertain ? nx * nx : 0) + row.missing * 2 * nx);
  const double* updated_P = &tape_[at] + nx;
  const double* slopes = updated_P + (row.uncertain ? nx * nx : 0);
  const Index* channels = channels_.data() + channels_.size() - row.missing;

  double* correction = scratch_.data();
  std::fill_n(correction, nx, 0.0);
  if (row.precise) {
    const PreciseRow& kept = precise_.back();
    Adjoint adjoint{vec(later_r), {}};
    scratch_ = adjoint.step_back(kept.element, kept.x, &kept.covariances) - vec(x);
    std::copy_n(adjoint.r.data(), nx, r);
    precise_.pop_back();
  } else {
    std::fill_n(r, nx, 0.0);
    kernel.combine(p.F.data(), nx, nx, nx, 1, later_r, r);
    for (Index i = 0; i < row.missing; ++i)
      add(vec(&p.input_matrix(channels[i], 0)).dot(vec(later_r)), slopes + i * 2 * nx, r);
    if (row.uncertain) {
      kernel.combine(updated_P, nx, nx, nx, 1, r, correction);
      kernel.combine(p.J.data(), nx, nx, nx, -1, correction, r);
    }
    add(1, &tape_[at], r);
  }
  add(1, correction, x);
  for (Index i = 0; i < row.missing; ++i, slopes += 2 * nx) {
    const double moved = vec(slopes).dot(scratch_);
    sample[channels[i]] += moved + vec(slopes + nx).dot(vec(later_r));
    if (!row.precise) add(moved, &p.information_matrix(channels[i], 0), r);
  }
  rows_.pop_back();
  tape_.resize(at);
  channels_.resize(channels_.size() - row.missing);
}

void GapSmoother::fill(Out samples, const Boundary& boundary, Out x, Out lambda) {
  KalmanFilter& kalman = filter.kalman;
  const Index nx = filter.predictor.nx;

  // Forward: the Kalman filter, which gives x+ and fills the holes given the samples up to each.
  std::vector<LastingRows> lasting;
  kalman.reset(boundary.x, boundary.P);
  for (Index k = 0; k < samples.rows; ++k) {
    poll(k);
    const Element& e = filter.sample.element(samples.row(k));
    if (LastingRows rows = filter.run_lasting(e, samples, k, x); rows.end > k) {
      k = rows.end - 1;
      lasting.push_back(std::move(rows));
      continue;
    }
    kalman.update(e);
    filter.sample.impute(kalman.updated_x, samples.row(k));
    std::copy_n(kalman.updated_x.data(), nx, x.row(k));
    record(e);
    kalman.predict(e);
  }

  // Backward: lambda of a row is r after it.
  as_block(lambda).row(samples.rows - 1) = boundary.r.size() ? boundary.r : Vec(Vec::Zero(nx));
  for (Index k = samples.rows - 1; k >= 0; --k) {
    poll(k);
    if (lasting.empty() || lasting.back().end != k + 1) {
      step_back(lambda.row(k), lambda.row(k - 1), x.row(k), samples.row(k));
      continue;
    }
    const auto& [begin, end, pattern] = lasting.back();
    pattern->smooth(samples.slice(begin, end), x.slice(begin, end), lambda.slice(begin, end));
    k = begin;
    lasting.pop_back();
  }
}

}  // namespace psidx
