// What one sample with missing channels does to the predictor's state.
//
// The missing values m of y are unknowns of the complete-data model, in which y - Cy x - Dy u ~ N(0, Se).
// Given the state x before the sample and the channels that are present, they are Gaussian, with
//
//   covariance  V = (Se^-1[m, m])^-1        mean  offset + V (Se^-1 Cy)[m] x
//
// Putting that into x' = F x + K y + .. gives the sample's Element. Later samples move the mean by V K[m]' r,
// for the adjoint r. The cost grows with the channels that are missing, not with those present.
#pragma once

#include "steps/kalman_steady.hpp"

namespace psidx {

/// What one sample, or a stretch of them, does to the state x before it (Sarkka and Garcia-Fernandez, 2021):
///
///   the samples' likelihood is proportional to exp(eta' x - x' J x / 2)
///   the state after them is N(F x + b, C)
struct Element {
  Mat Ft, J, C;  // C is empty if it is zero
  Vec b, eta;
  Index pattern = 0;  // if not 0, samples that follow one another with this number have the same F, J and C
};

class SampleModel {
 public:
  /// The predictor must outlive this.
  explicit SampleModel(const Predictor& predictor);

  /// For s = [y; u], with NaN where y was not measured. It does not allocate.
  const Element& element(const double* s);
  /// The rest is about the sample last given to element().
  [[nodiscard]] const Indices& missing() const { return missing_; }

  /// Given the state before the sample: the missing values' slope on it, their covariance V, and their
  /// covariance with the next state.
  [[nodiscard]] View on_state() const { return solved(0, predictor_.nx); }
  [[nodiscard]] View covariance() const { return solved(2 * predictor_.nx, size_of(missing_)); }
  [[nodiscard]] View with_next_state() const { return solved(predictor_.nx, predictor_.nx); }

  /// (ns, missing): their offset is this times the sample, with zeros for its holes.
  [[nodiscard]] Mat on_present() const;

  /// Writes the expectations of the missing values, given that state, into s.
  void impute(const Vec& x, double* s) const;
  /// Adds their V, this many times, to those rows and columns.
  void add_covariance(Mat& total, double times) const;

 private:
  void solve_for_pattern();
  /// Columns of [on the state, on the adjoint, V]: the missing values' slopes, and their covariance.
  [[nodiscard]] View solved(Index first, Index cols) const;

  const Predictor& predictor_;
  Mat on_sample_;  // (ns, 2 nx): [b, eta] of a complete sample
  Mat precision_;  // (ny, ns): Se^-1 [I, -Dy]
  Vec prior_;      // the precision of a missing value by itself
  Indices missing_, pattern_, found_;
  bool none_present_ = false;  // then V = Se, and nothing need be solved
  Vec system_;                 // (m, 2 m + 2 nx): m columns of scratch, and then solved()
  Mat on_missing_;             // (m, 2 nx): the missing channels' rows of on_sample_
  Vec sample_, products_, weighted_, offset_;
  Element complete_, partial_;
};

}  // namespace psidx
