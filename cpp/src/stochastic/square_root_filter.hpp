// The time-varying Kalman filter of a given model. Signals and states are rows, so matrices act from the
// right, and a name that ends in t is a transpose. A covariance is carried as a root U with P = U'U, which
// keeps it positive semidefinite.
#pragma once

#include <memory>

#include "kernels/kernels.hpp"
#include "stochastic/system.hpp"

namespace psidx::stochastic {

using Row = Eigen::RowVectorXd;

/// out += alpha row m
inline void add_row_product(double* out, const double* row, const Mat& m, double alpha = 1) {
  if (m.size() > 0) kernels::active().combine(m.data(), m.cols(), m.rows(), m.cols(), alpha, row, out);
}

/// The upper triangle U with U'U = top'top + bottom'bottom.
[[nodiscard]] Mat joint_root(In top, In bottom);

/// Tells when a covariance recursion has reached its fixed point, as nearly as rounding allows.
class Settling {
 public:
  /// `variances` gives the size of the terms that make up the covariance.
  void record(const Mat& before, const Mat& after, const Vec& variances);
  /// For when there is no recursion to wait for.
  void finish() { least_ = 0; }
  [[nodiscard]] bool settled() const { return least_ < 1e-15 || (least_ < 1e-11 && stalled_ > 100); }

 private:
  double least_ = 1;
  int stalled_ = 0;
};

/// All of one filter step that does not depend on the measured values. Missing channels have zero gain.
struct Step {
  Indices present;
  Mat root, P;            // of x[k|k-1]
  Mat next_root, next_P;  // of x[k+1|k]
  Mat Kt, Kft, Ft;
  Mat Wt;     // Se^-1 Cy
  Mat Et;     // Se^-1 Syz
  Mat noise;  // a root of cov(w - K v)
  Vec size;   // of the terms of next_P's diagonal
};

/// What the filter knows at each sample of a stretch.
struct Block {
  std::vector<std::shared_ptr<const Step>> steps;
  Mat y;          // less Dy u, and zero where missing
  Mat drive;      // B u
  Mat predicted;  // x[k|k-1], with one more row
  Mat e;
  Mat update;  // x[k|k] - x[k|k-1]
  Mat eps;     // E[eps[k] | y up to k]
};

class Filter {
 public:
  /// Enough to resume from.
  struct State {
    Row x;
    Mat root;
    std::shared_ptr<const Step> last;
    Settling settling;
  };

  explicit Filter(const System& system);
  /// Filters these samples from `state`, and advances it.
  [[nodiscard]] Block run(State& state, View y, View u) const;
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
