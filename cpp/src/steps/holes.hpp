// One sample with missing channels, as an Element.
#pragma once

#include "steps/belief.hpp"

namespace psidx {

/// Treats a sample's missing values as unknowns of the complete-data model. Given the state x before the
/// sample and the adjoint r after it, their expectation is offset + on_state x + on_adjoint r; putting that
/// into the recursions gives the element. The cost grows with the channels missing, not those present.
class SampleModel {
 public:
  explicit SampleModel(const Recursion& recursion);

  /// For s = [y; u], with NaN where y was not measured. It does not allocate.
  const Element& element(const double* s);
  [[nodiscard]] const Indices& missing() const { return missing_; }

  /// Writes the expectations of the last element's missing values into s. `r` may be null for zero.
  void impute(const Vec& x, const Vec* r, double* s) const;
  /// Adds their covariance given all samples, from the belief's updated_P (null if certain) and the
  /// hindsight's N after the sample.
  void add_covariance(const Mat* updated_P, const Mat& N, Mat& total) const;

 private:
  void prepare_pattern();
  [[nodiscard]] View part(Index first, Index cols) const;

  const Recursion& recursion_;
  Mat both_;       // (2 nx, ns): drive and evidence, transposed
  Mat precision_;  // (ny, ns): Se^-1 times the innovation's coefficients
  Vec prior_;      // precision of a missing value by itself
  Indices missing_, pattern_;
  bool blind_ = false;  // no channel is present, and the answers are known without a solve
  Vec system_;          // (m, 2 m + 2 nx): [spoilt | on_state | on_adjoint | covariance given x]
  Mat picked_;          // (m, 2 nx): the missing channels' rows of drive and evidence
  Vec sample_, products_, weighted_, offset_;
  Element complete_, partial_;
};

}  // namespace psidx
