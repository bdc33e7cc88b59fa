#pragma once

#include "stochastic/filter.hpp"

namespace psidx::stochastic {

/// Sweeps backward over the filter's samples, from the last to the first.
class Smoother {
 public:
  Smoother(const Filter& filter, bool covariances) : f_(filter), s_(filter.s), covariances_(covariances) {}
  virtual ~Smoother() = default;

  /// Turns x[k|k] and E[eps[k] | y up to k] into their smoothed values.
  void correct(const FilteredSegment& segment, Index k, double* x, double* eps);
  /// P[k|N] of the sample just corrected, if covariances were asked for.
  [[nodiscard]] const Mat& covariance() const { return smoothed_; }

 protected:
  /// Takes the matrices back over one step, and records how they changed. Skipped once they have converged.
  virtual void prepare(const Step& step) = 0;
  /// Takes the means back over one sample.
  virtual void apply(const FilteredSegment& segment, Index k, double* x, double* eps) = 0;
  /// cov(x[k+1] - x[k+1|k], eps[k])
  [[nodiscard]] Mat eps_cross(const Step& step) const { return s_.Sxz - mul(step.Kt.transpose(), s_.Syz); }

  const Filter& f_;
  const System& s_;
  const bool covariances_;
  Mat smoothed_;
  Convergence convergence_;

 private:
  std::shared_ptr<const Step> last_;
};

[[nodiscard]] std::unique_ptr<Smoother> make_smoother(StochasticModel::Estimator method, const Filter& filter,
                                                      bool covariances);

}  // namespace psidx::stochastic
