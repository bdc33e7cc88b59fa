#include "kalman/gaps.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "base/interrupt.hpp"
#include "linalg/covariance.hpp"
#include "linalg/decompose.hpp"

namespace psidx {
namespace {

/// With fewer rows of one pattern, its steady state's loop would cost more than it saves.
constexpr Index kShortestStretch = 32;
/// What a smoother may keep of the filter's run, in doubles: 64 MB.
constexpr Index kLongestTape = Index{1} << 23;

/// Stops the filter's run at this row.
struct TapeIsFull {
  Index row;
};

/// Solves (I + J P) X = right, for states scaled to unit variance.
Mat solve_with_prior(const Mat& J, const Mat& P, In right) {
  const Vec inverse_std = inverse_roots(P.diagonal());
  const Vec state_std = inverse_std.cwiseInverse();
  Mat system = scaled(mul(J, P), state_std, inverse_std);
  system.diagonal().array() += 1;
  return scaled(solve(system, scaled(right, state_std, {})), inverse_std, {});
}

}  // namespace

SteadyFilter::SteadyFilter(const Predictor& p, const SampleModel& sample, const Element& e,
                           const Mat& settled_P, const Mat& updated_P)
    : missing(sample.missing()),
      P(settled_P),
      on_x_(Mat::Identity(p.nx, p.nx) - mul(e.J, updated_P)),
      offsets_(sample.on_present()),
      on_state_(to_mat(In(sample.on_state()).t())),
      on_adjoint_(to_mat(In(sample.with_next_state()).t())) {
  const Mat b = p.input_matrix + mul(offsets_, pick_rows(p.input_matrix, missing));
  const Mat eta = p.information_matrix + mul(offsets_, pick_rows(p.information_matrix, missing));
  on_sample_ = mul(eta, updated_P);
  loop.Ft = mul(on_x_, e.Ft);
  loop.F = loop.Ft.transpose();
  loop.input_matrix = b + mul(on_sample_, e.Ft);
  loop.information_matrix = mul(eta, on_x_.transpose());
  loop.J = mul(e.J, on_x_.transpose());
  loop.memory = p.memory_of(loop.Ft);
  loop.shown = p.nx;
  N_ = solve_lyapunov(loop.Ft, loop.J).value_or(loop.J);
}

Index SteadyFilter::clear_holes(Out samples) const {
  const Vec zero = Vec::Zero(samples.cols);
  Index done = 0;
  for (Index rows = 0; done < samples.rows; done += rows) {
    rows = std::min(kShortestStretch, samples.rows - done);
    double* first = samples.data + done * samples.stride;
    const auto each_hole = [&](const auto& visit) {
      for (Index j : missing)
        for (Index i = 0; i < rows; ++i) visit(first[i * samples.stride + j]);
    };
    bool same = true;
    each_hole([&](double value) { same &= std::isnan(value); });
    if (!same) break;
    each_hole([](double& value) { value = 0; });
    if (kernels::active().centre(first, samples.stride, zero.data(), zero.data(), first, samples.stride, rows,
                                 samples.cols))
      continue;
    each_hole([](double& value) { value = NAN; });  // another channel is missing too
    break;
  }
  return done;
}

void SteadyFilter::set_holes(Out samples, In values) const {
  for (Index j = 0; j < size_of(missing); ++j)
    for (Index i = 0; i < samples.rows; ++i) samples.row(i)[missing[j]] = values(i, j);
}

/// `values` lacks only the offsets.
void SteadyFilter::fill(Out samples, Mat values) const {
  add_product(values, samples, offsets_);
  set_holes(samples, values);
}

void SteadyFilter::update(Out samples, Out x, bool updated) const {
  if (missing.empty()) return;
  Mat after = mul(samples, on_sample_);
  add_product(after, x, on_x_);
  fill(samples, mul(after, on_state_));
  if (updated) as_block(x) = after;
}

Readout SteadyFilter::before_update(const Readout& r, bool updated) const {
  if (missing.empty()) return r;
  Mat on_samples = r.on_samples.size() ? r.on_samples : Mat(Mat::Zero(offsets_.rows(), r.on_states.cols()));
  const Mat on_missing = pick_rows(on_samples, missing);
  Mat on_updated = mul(on_state_, on_missing);
  if (updated) on_updated += r.on_states;
  on_samples += mul(offsets_, on_missing) + mul(on_sample_, on_updated);
  Mat on_states = mul(on_x_, on_updated);
  if (!updated) on_states += r.on_states;
  return {std::move(on_samples), std::move(on_states), r.constant};
}

// Each matrix here has rows for [sample, x, lambda].
Readout SteadyFilter::before_smoothing(const Readout& r) const {
  const Index nx = P.rows(), ns = offsets_.rows();
  Mat smoothed = mul(above(loop.information_matrix, above(Mat(-loop.J), loop.F)), P);
  smoothed.middleRows(ns, nx) += identity(nx);
  const Mat values =
      mul(smoothed, on_state_) + above(above(offsets_, zeros(nx, offsets_.cols())), on_adjoint_);
  const Mat own = above(r.on_samples, above(zeros(nx, r.on_states.cols()), r.on_states.bottomRows(nx))) +
                  mul(smoothed, r.on_states.topRows(nx)) + mul(values, pick_rows(r.on_samples, missing));
  const Mat all = beside(own, values);
  return {all.topRows(ns), all.bottomRows(2 * nx), {}};
}

void SteadyFilter::smooth(Out samples, Out x, Out lambda) const {
  const Vec r = as_block(lambda).row(lambda.rows - 1);
  sweep_adjoints(loop, Direction::forward, samples, {{0, samples.rows, &r}}, x, lambda);
  // The smoothed state is x + P r, and r before a sample is lambda of the one before.
  const Vec first = past_the_end(loop.Ft, Direction::backward, lambda);
  const Out earlier = next_rows(lambda, Direction::backward);
  as_block(earlier).row(0) = first;
  if (missing.empty()) return;
  add_product(x, earlier, P);
  Mat values = mul(x, on_state_);
  add_product(values, lambda, on_adjoint_);
  fill(samples, std::move(values));
}

// The loop takes the first state as N(0, P). It gives the state after the rows, and r and N before them.
// Taking that prior out again leaves the element: with G = (I - N P)^-1, J = G N, eta = G r and F' = G T',
// where T is the loop's transition over all the rows.
Element SteadyFilter::summarise(Mat samples) const {
  for (Index j : missing) samples.col(j).setZero();
  const Index nx = P.rows();
  const Element run =
      BlockedRun({loop, true, {}}, Direction::forward, samples.rows(), samples.rows())(samples);
  const Mat Tt = samples.rows() < loop.memory ? power(loop.Ft, samples.rows()) : Mat(Mat::Zero(nx, nx));
  const Mat N = N_ - sandwich(Tt, N_);
  const Mat solved = solve_with_prior(-N, P, beside(beside(Tt, N), run.eta));

  Element e{solved.leftCols(nx), solved.middleCols(nx, nx), {}, {}, solved.col(2 * nx)};
  symmetrize(e.J);
  e.C = P - sandwich(e.Ft.transpose(), Mat(P - sandwich(P, N)));
  e.b = run.b - apply(e.Ft.transpose(), apply(P, run.eta));
  return e;
}

void GapFilter::run(In samples, const Boundary& boundary, const FilterStep& step, const FilterLeap& leap,
                    bool by_blocks) {
  kalman.reset(boundary.x, boundary.P);
  const auto element = [&](Index k) -> const Element& {
    if (by_blocks && !(leap && kalman.at_rest())) return sample.block(samples.slice(k, samples.rows));
    return sample.element(samples.data + k * samples.row_stride);
  };
  kalman.run(samples.rows, element, step, leap);
}

std::shared_ptr<const SteadyFilter> GapFilter::steady_state(const Element& e) {
  if (kalman.certain && sample.missing().empty()) {
    if (!complete_) complete_ = std::make_shared<SteadyFilter>(predictor);
    return complete_;
  }
  if (!kalman.settled(e) || e.length > 1) return nullptr;
  if (!with_holes_ || with_holes_->missing != sample.missing())
    with_holes_ = std::make_shared<SteadyFilter>(predictor, sample, e, kalman.P, kalman.updated_P);
  return with_holes_;
}

std::vector<SteadyRows> GapFilter::impute(Out samples, const Boundary& boundary, bool updated, Out states,
                                          const std::function<void(Index, Index, const Element*)>& then,
                                          bool by_blocks) {
  std::vector<SteadyRows> stretches;
  const auto step = [&](Index k, const Element& e) {
    sample.impute(kalman.updated_x, samples.row(k), samples.stride);
    std::copy_n((updated ? kalman.updated_x : kalman.x).data(), states.cols, states.row(k));
    if (then) then(k, k + 1, &e);
  };
  // In a steady state, the states are predicted for as long as the same channels are missing.
  Index next_try = 0;
  const auto run_steady = [&](Index begin, const Element& e) -> Index {
    const bool worth_trying = begin >= next_try && samples.rows - begin >= kShortestStretch;
    const std::shared_ptr<const SteadyFilter> steady = worth_trying ? steady_state(e) : nullptr;
    if (!steady) return 0;
    const Index end = begin + steady->clear_holes(samples.slice(begin, samples.rows));
    next_try = end + kShortestStretch;
    if (end == begin) return 0;
    const Out x = states.slice(begin, end);
    predict_states(steady->loop, Direction::forward, samples.slice(begin, end), {{0, x.rows, &kalman.x}}, x);
    kalman.x = past_the_end(steady->loop.F, Direction::forward, x);
    stretches.push_back({begin, end, steady});
    if (then) then(begin, end, nullptr);
    return x.rows;
  };
  const auto leap = [&](Index k, const Element& e) {
    const Index taken = run_steady(k, e);
    if (taken > 0 || then || kalman.at_rest() || !DeferredFilter::pays(predictor) ||
        kalman.outweighed_by(predictor.J) || !sample.is_ordinary())
      return taken;
    if (!deferred_) deferred_.emplace(predictor);
    return deferred_->run(kalman, samples.slice(k, samples.rows), updated, states.slice(k, samples.rows));
  };
  run(samples, boundary, step, leap, by_blocks);
  return stretches;
}

const SteadyFilter* GapFilter::settle(In samples, const Boundary& from) {
  (void)sample.element(samples.data);
  if (sample.missing().empty()) return nullptr;
  for (Index k = 1; k < samples.rows; ++k)
    for (Index j = 0; j < predictor.ny; ++j)
      if (std::isnan(samples(k, j)) != std::isnan(samples(0, j))) return nullptr;
  const auto known = [&] { return with_holes_ && with_holes_->missing == sample.missing(); };
  run(
      samples, from, [](Index, const Element&) {},
      [&](Index k, const Element& e) { return known() || steady_state(e) ? samples.rows - k : 0; }, true);
  return known() ? with_holes_.get() : nullptr;
}

Element GapFilter::summarise(In samples) {
  if (const SteadyFilter* steady = settle(samples)) return steady->summarise(to_mat(samples));
  // The filter runs from a known state of zero, which gives b and C. Beside it, whole.Ft follows the slope of
  // its mean on that first state, through which each sample adds to the first state's likelihood.
  const Index nx = predictor.nx;
  Element whole{identity(nx), zeros(nx, nx), Mat(), Vec(), Vec::Zero(nx)};
  bool remembers = true;
  const auto step = [&](Index, const Element& e) {
    if (!remembers) return;
    const Mat observed = mul(whole.Ft, e.J);
    if (!kalman.certain) add_product(whole.Ft, observed, kalman.updated_P, -1);
    whole.eta += apply(whole.Ft, kalman.information);
    add_product(whole.J, observed, whole.Ft.transpose());
    whole.Ft = mul(whole.Ft, e.Ft);
    remembers = !predictor.forgets(whole.Ft);
  };
  run(samples, {}, step, nullptr, true);
  symmetrize(whole.J);
  whole.b = kalman.x;
  if (!kalman.certain) whole.C = kalman.P;
  return whole;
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
    r = solve_with_prior(e.J, P, r);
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
  const Row row{&sample.loop(), int(sample.missing().size()), !kalman.certain,
                !kalman.certain && kalman.outweighed_by(sample.loop().J)};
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
void GapSmoother::step_back(const double* later_r, double* r, double* x, Out samples) {
  const kernels::Table& kernel = kernels::active();
  const BlockLoop& p = *rows_.back().loop;
  const Index nx = scratch_.size();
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
    samples.data[p.place(channels[i], samples.stride)] += moved + vec(slopes + nx).dot(vec(later_r));
    if (!row.precise) add(moved, &p.information_matrix(channels[i], 0), r);
  }
  rows_.pop_back();
  tape_.resize(at);
  channels_.resize(channels_.size() - row.missing);
}

bool GapSmoother::run_settled(Out samples, const Boundary& boundary, Given given, const Readout& readout,
                              Index total, Out out) {
  constexpr double kSame = 1e-10;
  if (boundary.P.size() == 0 || samples.rows < kShortestStretch) return false;
  const SteadyFilter* steady = filter.settle(samples.slice(0, kShortestStretch), boundary);
  const Vec scales = filter.predictor.state_std.cwiseInverse();
  if (!steady || !scaled(boundary.P, scales, scales).isApprox(scaled(steady->P, scales, scales), kSame))
    return false;
  const Index holes = size_of(steady->missing);
  if (const Index done = steady->clear_holes(samples); done < samples.rows) {
    steady->set_holes(samples.slice(0, done), Mat(Mat::Constant(done, holes, NAN)));
    return false;
  }

  const bool smooths = given == Given::all;
  if (const std::pair wanted(steady->missing, out.cols); std::exchange(settled_for_, wanted) != wanted)
    settled_.emplace(BlockLoop(steady->loop, smooths,
                               smooths ? steady->before_smoothing(readout)
                                       : steady->before_update(readout, given == Given::present)),
                     Direction::forward, total, samples.rows);
  Mat found = zeros(samples.rows, out.cols + smooths * holes);
  (*settled_)(samples, boundary.x, boundary.r, found);
  as_block(out) += found.leftCols(out.cols);
  if (smooths) steady->set_holes(samples, found.rightCols(holes));
  return true;
}

void GapSmoother::impute(Out samples, const Boundary& boundary) {
  const Index n = samples.rows, nx = scratch_.size();
  if (run_settled(samples, boundary, Given::all, {Mat(samples.cols, 0), Mat(2 * nx, 0), {}}, 4 * n,
                  {nullptr, n, 0, 0}))
    return;
  if (states_.rows() < n + 2) states_.resize(n + 2, 2 * nx);
  impute(samples, boundary, states_.block(1, 0, n, nx), states_.block(1, nx, n, nx));
}

bool GapSmoother::impute(Out samples, const Boundary& boundary, Out x, Out lambda) {
  // Forward: the Kalman filter, which gives x+ and imputes each hole from the samples up to it.
  Mat as_given = samples.rows * x.cols * x.cols > kLongestTape ? to_mat(samples) : Mat();
  std::vector<SteadyRows> stretches;
  try {
    const auto then = [&](Index row, Index, const Element* e) {
      if (e && as_given.size() && size_of(tape_) > kLongestTape) throw TapeIsFull{row};
      if (e) record(*e);
    };
    stretches = filter.impute(samples, boundary, true, x, then, true);
  } catch (const TapeIsFull& full) {
    // The later rows are smoothed first, which gives the adjoint that the earlier ones need.
    const Index k = full.row, n = samples.rows;
    as_block(samples) = std::exchange(as_given, {});
    const auto from = [&](const Boundary& start, Index begin, Index end) {
      rows_.clear();
      tape_.clear();
      channels_.clear();
      precise_.clear();
      impute(samples.slice(begin, end), start, x.slice(begin, end), lambda.slice(begin, end));
    };
    from({filter.kalman.x, filter.kalman.certain ? Mat() : filter.kalman.P, boundary.r, {}}, k, n);
    from({boundary.x, boundary.P, as_block(lambda).row(k - 1), {}}, 0, k);
    return false;
  }
  const bool every_row =
      std::all_of(rows_.begin(), rows_.end(), [](const Row& row) { return row.loop->length == 1; });

  // Backward: lambda of a row is r after it.
  as_block(lambda).row(samples.rows - 1) = boundary.r.size() ? boundary.r : Vec(Vec::Zero(x.cols));
  for (Index k = samples.rows - 1; k >= 0; --k) {
    poll(size_of(rows_));
    if (stretches.empty() || stretches.back().end != k + 1) {
      const Index last = std::exchange(k, k + 1 - rows_.back().loop->length);
      step_back(lambda.row(last), lambda.row(k - 1), x.row(k), samples.slice(k, last + 1));
      continue;
    }
    const auto& [begin, end, steady] = stretches.back();
    steady->smooth(samples.slice(begin, end), x.slice(begin, end), lambda.slice(begin, end));
    k = begin;
    stretches.pop_back();
  }
  return every_row;
}

}  // namespace psidx
