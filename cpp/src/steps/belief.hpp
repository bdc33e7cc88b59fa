// The time-varying Kalman filter that carries a predictor across missing samples.
//
// The predictor's state is a function of past y, so it is uncertain only after a gap, and the uncertainty
// then dies away. One sample and a whole stretch of samples act on it in the same way (Sarkka and
// Garcia-Fernandez, 2021), which lets chunks be summarised apart and joined by a scan.
#pragma once

#include "steps/recursion.hpp"

namespace psidx {

/// Some samples' effect, as a function of the state x before them: their likelihood is proportional to
/// exp(eta' x - x' J x / 2), and the state after them has mean Ft' x + b and covariance C.
struct Element {
  Mat Ft, J, C;  // C is empty if it is zero
  Vec b, eta;
};

/// Solves the square system in the first n columns for the other columns, in place and without allocating.
/// Pivots on the entry largest relative to `scales`, or along the diagonal if that is null.
void eliminate(double* a, Index n, Index cols, const double* scales);

/// What a smoother needs of an uncertain belief, once that has observed an element.
struct Uncertainty {
  Mat updated_P;
  Mat P;  // only where the element is far more precise than the belief was
};

/// What is known of the state from the samples so far. Filtering does not allocate.
class Belief {
 public:
  explicit Belief(const Recursion& recursion);

  /// Empty arguments are zero.
  void reset(const Vec& mean, const Mat& covariance);
  /// Conditions on an element's samples, giving `updated`, `updated_P` and `surprise`.
  void observe(const Element& e);
  /// For an uncertain belief that has just observed this element. It allocates only as `kept` grows.
  void keep(const Element& e, Uncertainty& kept) const;
  /// Then moves past them.
  void advance(const Element& e);

  Vec x;
  Mat P;                // valid unless `certain`
  bool certain = true;  // P is zero
  Vec updated;
  Mat updated_P;  // valid unless `certain`
  Vec surprise;   // eta - J x

 private:
  const Recursion& recursion_;
  Mat system_, product_;
  Vec pull_;
};

/// What the later samples say of the state: the smoothed state is x + P r, and its covariance P - P N P.
struct Hindsight {
  Vec r;
  Mat N;  // empty if it is not followed

  /// Moves back over an element, given the belief's x and uncertainty at it (null if certain). Returns the
  /// smoothed state before the element.
  Vec retreat(const Element& e, const Vec& x, const Uncertainty* uncertainty);
};

}  // namespace psidx
