// The Riccati equation, and how a candidate solution is judged.
#pragma once

#include <limits>
#include <optional>

#include "linalg/dense.hpp"

namespace psidx::riccati {

constexpr double kInfinity = std::numeric_limits<double>::infinity();

struct Equation {
  Mat A, C, Q, R, S;

  [[nodiscard]] Mat closed_loop(const Mat& K) const { return A - mul(K, C); }
  [[nodiscard]] Mat innovation(const Mat& P) const { return sandwich(C, P) + R; }
  [[nodiscard]] Mat gain(const Mat& P) const;
  /// cov(w - K v)
  [[nodiscard]] Mat noise(const Mat& K) const;
  /// The right side less the left, in a form where an error in K counts only to second order.
  [[nodiscard]] Mat error(const Mat& P, const Mat& K) const;
  /// The size of its terms, by state.
  [[nodiscard]] Vec sizes(const Mat& P, const Mat& K) const;
  /// Units in which each state is seen about equally well.
  [[nodiscard]] Vec state_units() const;
};

/// Se^-1 b. Se may be singular; it is indefinite only if [Q S; S' R] is no covariance.
[[nodiscard]] Mat divide(const Mat& Se, In b);
/// The greatest entry, in units that give the states these variances.
[[nodiscard]] double relative_size(const Mat& a, const Vec& variances);

struct Iterate {
  Mat P, K;
  double residual = kInfinity;
  double change = kInfinity;  // the relative size of the next Newton step, which estimates P's error
  double radius = kInfinity;
  bool firm = false;  // F stays stable when its entries are rounded, as one near a Jordan block may not

  void judge_stability(const Equation& e);
  /// Where the only solution leaves F on the unit circle, the iterates creep toward it without converging.
  [[nodiscard]] bool stabilising() const {
    return radius < 1 - 1e-14 && (radius < 1 - 1e-6 || change < 1e-2);
  }
  [[nodiscard]] bool acceptable() const { return stabilising() && residual < 1e-6; }
  [[nodiscard]] bool converged() const { return stabilising() && firm && residual < 1e-12; }
};

/// The best so far; nothing until some gain has stabilised.
using Best = std::optional<Iterate>;

/// Keeps the better of the two, and returns whether the search is over.
bool offer(Best& best, const Iterate& found);

}  // namespace psidx::riccati
