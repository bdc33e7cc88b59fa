// The time-varying Kalman filter that carries a predictor across missing samples.
//
// The predictor's state is a function of past y. So it is known exactly, P = 0, until a value is missing, and
// P dies away again after the gap. For an Element (F, b, C, eta, J), the filter in information form is
//
//   update    P+ = (I + P J)^-1 P        x+ = x + P+ (eta - J x)
//   predict   P  = F P+ F' + C           x  = F x+ + b
//
// An element (steps/missing_channels.hpp) stands for one sample, or for a whole stretch of them.
#pragma once

#include <memory>

#include "steps/kalman_lasting.hpp"

namespace psidx {

/// The two steps above. They do not allocate.
class KalmanFilter {
 public:
  /// The predictor must outlive this.
  explicit KalmanFilter(const Predictor& predictor);

  /// Empty arguments are zero.
  void reset(const Vec& mean, const Mat& covariance);
  void update(const Element& e);
  void predict(const Element& e);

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

/// What the rest of a trial says about a stretch of it. Empty is zero.
struct Boundary {
  Vec x;       // the state where the predictor enters it,
  Mat P;       // and its error covariance
  Vec r;       // the smoother's adjoint where the predictor leaves it,
  Mat N;       // and its covariance
  Mat U = {};  // what is left in x of the error of a start from zero: error_bars.hpp
};

/// Rows that were run in the steady state of their pattern.
struct LastingRows {
  Index begin, end;
  std::shared_ptr<const LastingPattern> pattern;
};

/// The filter over rows of [y, u], with NaN where y was not measured.
class GapFilter {
 public:
  explicit GapFilter(const Predictor& of) : predictor(of), sample(of), kalman(of) {}

  /// The rows as one element.
  [[nodiscard]] Element summarise(In samples);

  /// Writes the expectation of x[k|k-1] to `states`, given the samples before k or, if `updated`, up to k.
  /// Missing values become their expectations given the samples up to k. If `covariance` is set, it gains
  /// their V (steps/missing_channels.hpp) in each row that is `counted`.
  ///
  /// The rows that it returns still need LastingPattern::update(). `states` needs a spare row at its end.
  [[nodiscard]] std::vector<LastingRows> run(Out samples, const Boundary& boundary, bool updated, Out states,
                                             Mat* covariance = nullptr,
                                             const unsigned char* counted = nullptr);

  /// If the filter has settled on `e`, which is of row `begin`: predicts the states for as long as that
  /// pattern lasts, and moves the filter past those rows.
  [[nodiscard]] LastingRows run_lasting(const Element& e, Out samples, Index begin, Out states);
  /// The steady state of the rows' pattern, if they all have one, and are enough for the filter to settle on
  /// it or it has done so before. This resets the filter.
  [[nodiscard]] const LastingPattern* find_lasting(In samples);

  const Predictor& predictor;
  SampleModel sample;
  KalmanFilter kalman;

 private:
  void note_lasting(const Element& e);

  std::shared_ptr<const LastingPattern> lasting_;
};

/// For loops that take a Kalman step for each row: lets them be interrupted now and then.
void poll(Index row);

}  // namespace psidx
