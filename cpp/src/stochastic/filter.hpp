// The time-varying Kalman filter of a given model. Signals and states are rows, so matrices act from the
// right, and a name that ends in t is a transpose. A covariance is carried as a square-root factor (a root)
// U, with P = U'U, which keeps it positive semidefinite.
#pragma once

#include <memory>

#include "kalman/system.hpp"
#include "psidx/stochastic.hpp"

namespace psidx::stochastic {

[[nodiscard]] System to_system(const StochasticModel::Parameters& p);
[[nodiscard]] StochasticModel to_model(const System& s);

/// cov([w; v; eps])
[[nodiscard]] Mat joint_noise(const System& s);
void set_joint_noise(System& s, const Mat& joint);

/// Refuses an input that is missing, unwanted or not of n finite samples.
void require_input(const System& s, View u, Index n);

using Row = Eigen::RowVectorXd;

/// out += alpha row m
inline void add_row_product(double* out, const double* row, const Mat& m, double alpha = 1) {
  if (m.size() > 0) kernels::active().combine(m.data(), m.cols(), m.rows(), m.cols(), alpha, row, out);
}

/// The upper triangle U with U'U = top'top + bottom'bottom.
[[nodiscard]] Mat joint_root(In top, In bottom);

/// Tells when a covariance recursion has reached its fixed point, as nearly as rounding allows.
class Convergence {
 public:
  /// `variances` gives the size of the terms that make up the covariance.
  void record(const Mat& before, const Mat& after, const Vec& variances);
  /// For when there is no recursion to wait for.
  void finish() { least_ = 0; }
  [[nodiscard]] bool reached() const {
    return least_ < kRounding || (least_ < kNoise && stalled_ > kPatience);
  }

 private:
  /// A relative change of a few epsilons ends the recursion at once.
  static constexpr double kRounding = 1e-15;
  /// An ill-conditioned one never gets there. It ends after kPatience steps under kNoise with no progress.
  static constexpr double kNoise = 1e-11;
  static constexpr int kPatience = 100;

  double least_ = 1;  // the least relative change so far
  int stalled_ = 0;
};

/// All of one filter step that does not depend on the measured values. Missing channels have zero gain.
struct Step {
  Indices present;        // the channels of y that are not missing
  Mat root, P;            // of x[k|k-1]
  Mat next_root, next_P;  // of x[k+1|k]
  Mat Kt, Kft, Ft;
  Mat Wt;     // Se^-1 Cy
  Mat Et;     // Se^-1 Syz
  Mat noise;  // a root of cov(w - K v)
  Vec size;   // of the terms of next_P's diagonal
};

/// What is known at each sample of a segment of the recording.
struct FilteredSegment {
  std::vector<std::shared_ptr<const Step>> steps;
  Mat e;       // the innovations, if the estimates are updated
  Mat x, eps;  // their estimates
};

class Filter {
 public:
  /// All that the filter needs to resume at a sample.
  struct State {
    Row x;
    Mat root;
    std::shared_ptr<const Step> last;
    Convergence convergence;
  };

  explicit Filter(const System& system);
  /// Filters these samples from `state`, and advances it. The estimates at k are given the samples before k
  /// or, if `updated`, up to k.
  [[nodiscard]] FilteredSegment run(State& state, View y, View u, bool updated) const;
  /// A root of the error covariance of x[k|k], whose rows match those of [root Ft; noise].
  [[nodiscard]] Mat filtered_root(const Step& step) const;

  const System& s;
  Mat At, Ct;
  Mat w_root, v_root;  // side by side, a root of cov([w; v])

 private:
  [[nodiscard]] Step make_step(const Mat& root, const Indices& present) const;
  void advance(State& state, const Indices& present) const;
};

}  // namespace psidx::stochastic
