// The time-varying Kalman filter that carries a predictor across missing samples.
//
// The predictor's state is a function of past y. So it is known exactly, P = 0, until a value is missing, and
// P dies away again after the gap. For an Element (F, b, C, eta, J), the filter in information form is
//
//   update    P+ = (I + P J)^-1 P        x+ = x + P+ (eta - J x)
//   predict   P  = F P+ F' + C           x  = F x+ + b
//
// The missing values m of y are unknowns of the complete-data model, in which y - Cy x - Dy u ~ N(0, Se).
// Given the state x before the sample and the channels that are present, they are Gaussian, with
//
//   covariance  V = (Se^-1[m, m])^-1        mean  offset + V (Se^-1 Cy)[m] x
//
// Putting that into x' = F x + K y + .. gives the sample's Element. Later samples move the mean by V K[m]' r,
// for the adjoint r. The cost grows with the channels that are missing, not with those present.
#pragma once

#include <functional>

#include "kalman/steady.hpp"

namespace psidx {

class SampleModel {
 public:
  /// The predictor must outlive this.
  explicit SampleModel(const Predictor& predictor);

  /// Sets up what only missing values need. The first of them does that otherwise.
  void prepare_for_holes();
  /// For s = [y; u], with NaN where y was not measured. Once prepared for holes, it does not allocate.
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

/// What the rest of a trial says about a stretch of it. Empty is zero.
struct Boundary {
  Vec x;                  // the state where the predictor enters it,
  Mat P;                  // and its error covariance
  Vec r;                  // the smoother's adjoint where the predictor leaves it,
  Mat N;                  // and its covariance
  Mat U = {};             // what is left in x of the error of a start from zero: kalman/errors.hpp
  bool smoothed = false;  // r is known
  Vec last_x = {};        // the state after the whole trial

  auto fields() { return std::tie(x, P, r, N, U, smoothed, last_x); }
};

/// What a run of the filter does with element k, between the update and the prediction.
using FilterStep = std::function<void(Index k, const Element& e)>;
/// It may instead take several elements from k on at once, and move the filter past them. It returns how
/// many.
using FilterLeap = std::function<Index(Index k, const Element& e)>;

/// The update and the prediction do not allocate.
class KalmanFilter {
 public:
  /// The predictor must outlive this.
  explicit KalmanFilter(const Predictor& predictor);

  /// Empty arguments are zero.
  void reset(const Vec& mean, const Mat& covariance);
  void update(const Element& e);
  void predict(const Element& e);
  /// The forward loop, over `count` elements. `leap` may be null.
  void run(Index count, const std::function<const Element&(Index)>& element, const FilterStep& step,
           const FilterLeap& leap);

  Vec x, updated_x;
  Mat P, updated_P;     // not valid while `certain`
  bool certain = true;  // P is zero
  Vec information;      // eta - J x: on complete data, Cy' Se^-1 times the innovation

  /// Whether P has reached the steady state of this element's pattern. A step then only moves x.
  [[nodiscard]] bool settled(const Element& e) const { return !certain && settled_ && e.pattern == pattern_; }
  /// Whether this information is so much more precise than the prediction that products with P+ would lose
  /// digits.
  [[nodiscard]] bool outweighed_by(const Mat& J) const;

 private:
  void solve_update(const Element& e, bool with_mean);

  const Predictor& predictor_;
  Mat system_, product_;
  Vec last_variances_;
  Index pattern_ = 0;  // of the last element
  bool settled_ = false;
};

}  // namespace psidx
