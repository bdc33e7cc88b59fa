#include "inputs/output_error.hpp"

#include <algorithm>
#include <array>

#include "base/errors.hpp"
#include "linalg/covariance.hpp"
#include "linalg/decompose.hpp"
#include "linalg/triangular.hpp"

namespace psidx {
namespace {

/// One block cannot hold a pole twice with two eigenvectors, so equal real poles are set this far apart.
constexpr double kLeastHalfGap = 1e-6;

std::complex<double> pulled_within(std::complex<double> pole, double radius) {
  const double size = std::abs(pole);
  return size > radius ? pole * (std::min(1 / size, radius) / size) : pole;
}

/// This share of each diagonal is added to the normal equations, which hold about twelve digits. It leaves
/// unchanged what the data do not fix, such as the scale that B and C share.
constexpr double kRidge = 1e-10;
/// At first, moving a pole by its distance from the unit circle must gain about a tenth of the cost.
constexpr double kFirstDamping = 0.1;
/// It falls by this factor after a step that keeps most of its promise, and rises, to at least the first
/// value, after one that fails.
constexpr double kDampingFactor = 10;
constexpr double kWellPredicted = 0.5;
/// Each step is a pass.
constexpr int kMostSteps = 50;
/// Shares of the cost: a gain that is not worth going on for, and one that is not worth a pass.
constexpr double kTolerance = 1e-3;
constexpr double kNoGain = 1e-6;
constexpr int kMostHalvings = 20;

Mat solve_normal(Mat gram, In products) {
  gram.diagonal() *= 1 + kRidge;
  return solve_semidefinite(gram, products);
}

struct Point {
  ModalSystem system;
  OutputErrors errors;
};

/// The cost as a quadratic in the changes of B and of the blocks' last columns, with C and D eliminated.
/// Unknown p belongs to feature p, and to row p % states of that input's column.
class Linearisation {
 public:
  /// With `poles` false, A and C are taken as they are.
  Linearisation(const Point& at, bool poles)
      : system_(at.system),
        errors_(at.errors),
        n_(system_.states()),
        unknowns_(n_ * (system_.nu() + 1)),
        eliminated_(errors_.gram.rows() - unknowns_ - (poles ? 0 : n_)),
        C_(scaled(system_.C, errors_.weights, {})),
        total_(Mat::Zero(C_.rows(), errors_.gram.rows())) {
    for (const Mat& part : errors_.products) total_ += part;
    for (Index p = 0; p < unknowns_ - (poles ? 0 : n_); ++p)
      if (!system_.odd || p % n_ != n_ - 2) free_.push_back(p);
    set_derivatives();
    set_hessian();
  }

  struct Step {
    ModalSystem system;
    double gain;  // as the quadratic has it
  };

  [[nodiscard]] Step step(double damping, double radius) const {
    const Mat hessian = damped(damping);
    const Vec slope = gradient(total_);
    const Vec change = stable_change(hessian, slope, radius);
    ModalSystem next = system_;
    next.B += Eigen::Map<const Mat>(change.data(), next.nu(), n_).transpose();
    for (Index b = 0; b < n_; b += 2) next.A.block(b, b + 1, 2, 1) += change.segment(unknowns_ - n_ + b, 2);
    next = with_outputs_refitted(std::move(next), change);
    return {std::move(next), linear_gain(total_) + change.dot(2 * slope - apply(hessian_, change))};
  }

  /// Takeuchi's penalty, tr(H^-1 cov(gradient)), with the stretches as independent samples.
  [[nodiscard]] double chance_gain(double damping) const {
    const double count = double(errors_.products.size());
    if (count < 2) return 0;
    double sum = 0;
    Mat slopes(size_of(free_), size_of(errors_.products));
    for (Index k = 0; k < slopes.cols(); ++k) {
      const Mat products = errors_.products[k] - total_ / count;
      slopes.col(k) = gradient(products)(free_);
      sum += linear_gain(products);
    }
    sum += slopes.cwiseProduct(solve_semidefinite(pick(damped(damping), free_, free_), slopes)).sum();
    return sum * count / (count - 1);
  }

 private:
  /// Unknown p changes state states_[a][p] by row p of derivatives_[a] times the features, for a = 0 and 1.
  void set_derivatives() {
    for (Index a : {0, 1}) {
      derivatives_[a].setZero(unknowns_, unknowns_);
      for (Index p = 0; p < unknowns_; p += 2) {
        const Index b = p % n_;
        derivatives_[a](p, p + a) = 1;
        derivatives_[a].block(p + 1, p, 1, 2) = system_.A.block(b + a, b, 1, 2);
        derivatives_[a](p + 1, p + a) -= system_.A(b, b);
        states_[a].insert(states_[a].end(), 2, b + a);
      }
    }
  }

  void set_hessian() {
    const Mat whole = errors_.gram.topLeftCorner(unknowns_, unknowns_);
    const Mat cross = errors_.gram.bottomLeftCorner(eliminated_, unknowns_);
    explained_ = solve_normal(errors_.gram.bottomRightCorner(eliminated_, eliminated_), cross);
    const Mat rest = whole - mul(cross.transpose(), explained_);
    const Mat seen = gram(C_);
    hessian_.setZero(unknowns_, unknowns_);
    scales_.setZero(unknowns_);
    for (Index a : {0, 1})
      for (Index b : {0, 1}) {
        const Mat weights = pick(seen, states_[a], states_[b]);
        hessian_ += weights.cwiseProduct(mul(derivatives_[a], rest, derivatives_[b].transpose()));
        const Vec sizes = mul(derivatives_[a], whole).cwiseProduct(derivatives_[b]).rowwise().sum();
        scales_ += weights.diagonal().cwiseProduct(sizes);
      }
  }

  [[nodiscard]] Vec gradient(const Mat& products) const {
    const Mat rest = products.leftCols(unknowns_) - mul(products.rightCols(eliminated_), explained_);
    const Mat by_state = mul(scaled(rest, errors_.weights, {}).transpose(), C_);
    Vec out = Vec::Zero(unknowns_);
    for (Index a : {0, 1}) {
      const Mat all = mul(derivatives_[a], by_state);
      for (Index p = 0; p < unknowns_; ++p) out[p] += all(p, states_[a][p]);
    }
    return out;
  }

  /// What the eliminated coefficients gain by themselves.
  [[nodiscard]] double linear_gain(const Mat& products) const {
    const Mat own = scaled(products.rightCols(eliminated_), errors_.weights, {}).transpose();
    return own.cwiseProduct(solve_normal(errors_.gram.bottomRightCorner(eliminated_, eliminated_), own))
        .sum();
  }

  /// A pole pays for the relative change of its block's response, and not for what it does to the output. A
  /// mode that u hardly drives then stays where it is, and does not wander off to fit the noise.
  [[nodiscard]] Mat damped(double damping) const {
    const double mean_square = errors_.cost / errors_.rows / double(C_.rows());
    Mat out = hessian_;
    out.diagonal() += (kRidge + damping * mean_square) * scales_;
    const Mat second = Eigen::Vector2d(0, 1).asDiagonal();
    for (Index b = 0; b < n_; b += 2) {
      const Mat block = system_.A.block(b, b, 2, 2);
      const double radius = spectral_radius(block);
      out.block(unknowns_ - n_ + b, unknowns_ - n_ + b, 2, 2) +=
          damping * errors_.cost / (1 - radius * radius) *
          solve_lyapunov(block.transpose(), second).value_or(second);
    }
    return out;
  }

  /// A block whose poles would pass the radius takes a shorter step, and the rest is solved again.
  [[nodiscard]] Vec stable_change(const Mat& hessian, const Vec& slope, double radius) const {
    Vec change = Vec::Zero(unknowns_);
    for (Indices free = free_;;) {
      change(free).setZero();
      const Vec left = (slope - apply(hessian, change))(free);
      change(free) = Vec(solve_semidefinite(pick(hessian, free, free), left));
      const std::size_t count = free.size();
      for (Index b = 0; b < n_; b += 2) {
        const Index p = unknowns_ - n_ + b;
        const auto passes = [&] {
          Mat block = system_.A.block(b, b, 2, 2);
          block.col(1) += change.segment(p, 2);
          return spectral_radius(block) > radius;
        };
        if (!passes()) continue;
        for (int k = 1; k <= kMostHalvings && passes(); ++k)
          change.segment(p, 2) *= k < kMostHalvings ? 0.5 : 0;
        const auto in_block = [p](Index unknown) { return unknown == p || unknown == p + 1; };
        free.erase(std::remove_if(free.begin(), free.end(), in_block), free.end());
      }
      if (free.size() == count) return change;
    }
  }

  /// Regresses the output on `direct` and on the new states, which are linear in the features.
  [[nodiscard]] ModalSystem with_outputs_refitted(ModalSystem next, const Vec& change) const {
    const Index count = errors_.gram.rows() - unknowns_;
    Mat regressors = Mat::Zero(unknowns_ + count, count);
    for (Index a : {0, 1})
      for (Index p = 0; p < unknowns_; ++p)
        regressors.col(states_[a][p]).head(unknowns_) += change[p] * derivatives_[a].row(p).transpose();
    const Mat left = total_.transpose() - mul(errors_.gram, regressors.leftCols(n_), next.C.transpose());
    regressors.bottomRows(count).setIdentity();
    const Mat found =
        solve_normal(sandwich(regressors.transpose(), errors_.gram), mul(regressors.transpose(), left));
    next.C += found.topRows(n_).transpose();
    next.D += found.bottomRows(count - n_).transpose();
    return next;
  }

  const ModalSystem& system_;
  const OutputErrors& errors_;
  Index n_, unknowns_;
  Index eliminated_;  // the last features, whose coefficients follow from the unknowns
  Mat C_;             // weighted
  Mat total_;         // of the products
  Indices free_;
  std::array<Mat, 2> derivatives_;
  std::array<Indices, 2> states_;
  Mat explained_;  // the regression of the other features on the eliminated ones
  Mat hessian_;
  Vec scales_;  // its diagonal before that elimination
};

}  // namespace

Indices ModalSystem::live_states() const {
  Indices all = range(0, states());
  if (odd) all.erase(all.end() - 2);
  return all;
}

ModalSystem modal_form(In A, In B, In C, In D, const Vec& sizes, double radius) {
  const Index nx = A.rows;
  const Index n = nx + nx % 2;
  auto [poles, vectors] = real_eigenvectors(scaled(A, sizes.cwiseInverse(), sizes));
  ModalSystem out{Mat::Zero(n, n), {}, {}, to_mat(D), n > nx};
  // A block's basis is some v in its plane, and (A - s) v.
  Mat basis = Mat::Zero(nx, n);
  Index at = 0;
  const auto add_block = [&](double s, double d, double a, const Vec& first, const Vec& second) {
    out.A.block(at, at, 2, 2) << s, d, 1, a;
    basis.col(at++) = first;
    basis.col(at++) = second;
  };

  std::vector<std::pair<double, Vec>> real;
  for (Index k = 0; k < nx; ++k) {
    const std::complex<double> pole = pulled_within(poles[k], radius);
    if (poles[k].imag() == 0) real.emplace_back(pole.real(), vectors.col(k).normalized());
    if (poles[k].imag() <= 0) continue;
    const Mat plane = vectors.middleCols(k, 2).normalized();
    add_block(pole.real(), -pole.imag() * pole.imag(), pole.real(), plane.col(0),
              -pole.imag() * plane.col(1));
  }

  // Neighbours share a block, since they are the likeliest to become a complex pair.
  std::stable_sort(real.begin(), real.end(), [](const auto& a, const auto& b) { return a.first > b.first; });
  for (std::size_t k = 0; k + 1 < real.size(); k += 2) {
    const auto& [high, v] = real[k];
    const auto& [low, w] = real[k + 1];
    const double half_gap = std::max((high - low) / 2, kLeastHalfGap);
    const double middle = std::min(std::max((high + low) / 2, half_gap - radius), radius - half_gap);
    add_block(middle, half_gap * half_gap, middle, v + w, half_gap * (v - w));
  }
  if (out.odd) add_block(0, 0, real.back().first, Vec::Zero(nx), real.back().second);

  const Indices live = out.live_states();
  const Mat drive = least_squares(pick_cols(basis, live), scaled(B, sizes.cwiseInverse(), {}));
  out.B = scatter(drive, live, n, range(0, B.cols), B.cols);
  out.C = mul(scaled(C, {}, sizes), basis);
  return out;
}

Sensitivities sensitivities_of(const ModalSystem& system) {
  const Index n = system.states();
  const Index nu = system.nu();
  Sensitivities out{Mat::Zero(n * (nu + 2), n * (nu + 2)), Mat::Zero(n * (nu + 2), nu)};
  for (Index j = 0; j < nu + 2; ++j) out.A.block(j * n, j * n, n, n) = system.A;
  for (Index b = 0; b < n; b += 2) {
    for (Index j = 0; j < nu; ++j) out.B(j * n + b, j) = 1;
    out.A(nu * n + b, (nu + 1) * n + b + 1) = 1;
  }
  out.B.bottomRows(n) = system.B;
  return out;
}

Mat gram_of_features(const ModalSystem& system, const Mat& with_direct, const Mat& edges) {
  const auto [A, B] = sensitivities_of(system);
  const Index m = A.rows();
  const Index nu = system.nu();
  const Mat cross = mul(B, mul(with_direct.topLeftCorner(nu, m), A.transpose()));
  const std::optional<Mat> own = solve_lyapunov(
      A, Mat(cross + cross.transpose() + sandwich(B, with_direct.block(0, m, nu, nu)) + edges));
  if (!own) fail_numerically("the simulation overflowed; rescale y and u");
  return above(beside(*own, with_direct.leftCols(m).transpose()), with_direct);
}

System in_unit_states(const OutputFit& fit) {
  const ModalSystem& modal = fit.system;
  const Indices live = modal.live_states();
  const Vec sizes = fit.state_sizes(live);
  System out;
  out.A = scaled(pick(modal.A, live, live), sizes.cwiseInverse(), sizes);
  out.B = scaled(pick_rows(modal.B, live), sizes.cwiseInverse(), {});
  out.Cy = scaled(pick_cols(modal.C, live), {}, sizes);
  out.Dy = modal.D.leftCols(modal.nu());
  return out;
}

OutputFit minimise_output_error(const ModalSystem& start,
                                const std::function<OutputErrors(const ModalSystem&)>& simulate,
                                double radius) {
  const auto point_at = [&](ModalSystem system) {
    OutputErrors errors = simulate(system);
    return Point{std::move(system), std::move(errors)};
  };
  // A linear step, if that promises to take the cost under `bound`.
  const auto settled = [&](Point from, double bound) {
    Linearisation::Step step = Linearisation(from, false).step(0, radius);
    if (!(from.errors.cost - step.gain < bound)) return from;
    Point to = point_at(std::move(step.system));
    return to.errors.cost < from.errors.cost ? to : from;
  };

  Point best = settled(point_at(start), HUGE_VAL);
  double damping = kFirstDamping;
  double last_gain = HUGE_VAL;
  for (int steps = 0; steps < kMostSteps; ++steps) {
    const Linearisation here(best, true);
    const double cost = best.errors.cost;
    const double left = here.step(0, radius).gain;
    if (!(left > kNoGain * cost)) break;
    if (last_gain < kTolerance * cost && left < std::max(kTolerance * cost, here.chance_gain(0))) break;

    Linearisation::Step step = here.step(damping, radius);
    Point next = point_at(std::move(step.system));
    // Poles that have moved far need another B before they can be judged.
    if (!(next.errors.cost < cost)) next = settled(std::move(next), cost);
    last_gain = cost - next.errors.cost;
    if (last_gain > kWellPredicted * step.gain) damping /= kDampingFactor;
    if (last_gain > 0)
      best = std::move(next);
    else
      damping = std::max(kDampingFactor * damping, kFirstDamping);
  }

  const Index n = start.states();
  const Vec squares = best.errors.gram.diagonal().segment(n * (start.nu() + 1), n) / best.errors.rows;
  return {best.system, inverse_roots(squares).cwiseInverse(), best.errors.cost,
          Linearisation(best, true).chance_gain(damping)};
}

}  // namespace psidx
