#pragma once

#include "stochastic/filter.hpp"

namespace psidx::stochastic {

/// Sweeps backward over the filter's samples. Each method carries a vector d of its own, which holds what
/// later samples say about the error of x[k+1|k]:
///
///   x[k|N] = x[k|k] + d to_x        eps[k|N] = eps[k|k] + d to_eps        d <- d on_later + e[k] on_e
class Smoother {
 public:
  Smoother(const Filter& filter, bool covariances) : f_(filter), s_(filter.s), covariances_(covariances) {}
  virtual ~Smoother() = default;

  /// Smooths a segment's updated estimates. The segments must come from the last to the first. If covariances
  /// were asked for, P[k|N] goes to the rows of `P`.
  void correct(FilteredSegment& segment, Out P);

 protected:
  /// Takes the matrices back over one step, and records how they changed. Skipped once they have converged.
  virtual void prepare(const Step& step) = 0;
  /// cov(x[k+1] - x[k+1|k], eps[k])
  [[nodiscard]] Mat eps_cross(const Step& step) const { return s_.Sxz - mul(step.Kt.transpose(), s_.Syz); }

  const Filter& f_;
  const System& s_;
  const bool covariances_;
  Mat to_x_, to_eps_, on_later_, on_e_;
  Mat smoothed_;  // P[k|N]
  Convergence convergence_;

 private:
  std::shared_ptr<const Step> last_;
  Row d_ = Row::Zero(s_.nx());
};

/// Null for a causal estimator.
[[nodiscard]] std::unique_ptr<Smoother> make_smoother(StochasticModel::Estimator method, const Filter& filter,
                                                      bool covariances);

}  // namespace psidx::stochastic
