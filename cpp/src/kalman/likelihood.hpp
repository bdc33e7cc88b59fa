// How likely an innovation is, given the channels that were measured.
//
// Where the predicted state has the error covariance P, the innovation of the measured channels has the
// covariance Sn = Cy P Cy' + Se, cut down to them. Sn is never formed. Take the state's error and the m
// missing values as unknowns of the complete sample, whose innovation e is zero where it is missing. With G =
// Se^-1 Cy, w = Se^-1 e and g = G' e:
//
//   [Se^-1[m, m]  G[m]   ]       [w[m]]            e' Sn^-1 e = e' w - [w[m]; g]' t
//   [P G[m]'      I + P J] t  =  [P g ]            det Sn = det Se times the determinant of that system
#pragma once

#include "kalman/system.hpp"

namespace psidx {

class InnovationDensity {
 public:
  /// Se is the innovations' covariance in the steady state. It must be positive definite.
  InnovationDensity(const Mat& Cy, const Mat& Se);

  struct Terms {
    Index count = 0;     // of measured values
    double square = 0;   // e' Sn^-1 e
    double log_det = 0;  // of Sn
  };
  /// For an innovation with NaN where y was not measured. P may be null for zero, and may have further
  /// states that y does not show. If P and the missing channels are `as_before`, the last call's solution
  /// serves again. It does not allocate.
  [[nodiscard]] Terms of_sample(const double* innovation, const Mat* P, bool as_before = false);
  /// Summed over complete rows, with P = 0.
  [[nodiscard]] Terms of_steady(In innovations) const;

 private:
  /// For the missing values and the state's error. `any` solves for every innovation, and not just this one.
  void solve(const Mat* P, bool any);

  Mat precision_, G_, J_;
  double log_det_ = 0;
  Indices missing_;
  Index solved_for_ = 0;  // right-hand sides in the last call
  double solved_log_det_ = 0;
  Vec e_, w_, g_, system_, scales_, pivots_;
  Mat on_missing_;  // G[m]'
};

/// e = y - Cy x - Dy u for the sample s = [y; u]. It does not allocate.
void form_innovation(const System& system, const double* s, const Vec& x, double* e);

}  // namespace psidx
