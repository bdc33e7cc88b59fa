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
//
// All that holds for a block of samples too, with the Hessian of its sum of e' Se^-1 e in the place of Se^-1.
// If zeros follow the block that Hessian is Toeplitz, and they add b W b' to the sum, for W = J_total.
// A step costs nx^3, so a smoother, which needs no estimate along the way, takes blocks.
#pragma once

#include <deque>
#include <functional>

#include "kalman/blocks.hpp"

namespace psidx {

class SampleModel {
 public:
  /// The predictor must outlive this.
  explicit SampleModel(const Predictor& predictor);
  SampleModel(const SampleModel&) = delete;

  /// Sets up what only missing values need. The first of them does that otherwise.
  void prepare_for_holes();
  /// Whether Se is regular, and missing values need no prior to hold an unstable A.
  [[nodiscard]] bool is_ordinary();
  /// For s = [y; u], with NaN where y was not measured. Once prepared for holes, it does not allocate.
  const Element& element(const double* s) { return element(levels_[0], s, 0); }
  /// For as many leading rows as are best taken at once.
  const Element& block(In rows);

  /// The rest is about the last element. A block's missing values are counted through its rows.
  [[nodiscard]] const BlockLoop& loop() const { return level_->block; }
  [[nodiscard]] const Indices& missing() const { return missing_; }

  /// Given the state before the sample: the missing values' slope on it, their covariance V, and their
  /// covariance with the next state.
  [[nodiscard]] View on_state() const { return solved(0, predictor_.nx); }
  [[nodiscard]] View covariance() const { return solved(2 * predictor_.nx, size_of(missing_)); }
  [[nodiscard]] View with_next_state() const { return solved(predictor_.nx, predictor_.nx); }

  /// (ns, missing): their offset is this times the sample, with zeros for its holes.
  [[nodiscard]] Mat on_present() const;

  /// Writes the expectations of the missing values, given that state, into s, whose rows are `stride` apart.
  void impute(const Vec& x, double* s, Index stride = 0) const;
  /// Adds their V, this many times, to those rows and columns.
  void add_covariance(Mat& total, double times) const;

 private:
  struct Level {
    explicit Level(BlockLoop of);

    BlockLoop block;
    Mat on_sample;  // (ns, 2 nx): [b, eta] of a complete sample
    Element complete;
  };

  /// For 2^k samples.
  Level& level(std::size_t k);
  const Element& element(Level& level, const double* s, Index stride);
  void extend_lags(Index length);
  /// The Hessian's row for one of the last element's values, but for a block's b W b'.
  [[nodiscard]] const double* precision_of(Index value) const;
  void solve_for_pattern();
  /// Columns of [on the state, on the adjoint, V]: the missing values' slopes, and their covariance.
  [[nodiscard]] View solved(Index first, Index cols) const;

  const Predictor& predictor_;
  std::deque<Level> levels_;
  Level* level_;
  Vec prior_;        // the precision of a missing value by itself
  Mat precision_;    // (ny, ns): Se^-1 [I, -Dy]
  Mat lags_;         // the Hessian's rows for the middle sample of a block that is followed by zeros
  Mat after_block_;  // (m, nx): the missing values' rows of the input matrix, times W
  Indices missing_, pattern_, found_;
  bool none_present_ = false;  // then V = Se, and nothing need be solved
  Vec system_;                 // (m, 2 m + 2 nx): m columns of scratch, and then solved()
  Mat on_missing_;             // (m, 2 nx): the missing channels' rows of on_sample
  Vec sample_, products_, weighted_, offset_;
  Element partial_;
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
  /// The same, for a covariance that may have become negligible.
  void move_to(const Vec& mean, const Mat& covariance);
  void update(const Element& e);
  void predict(const Element& e);
  /// The forward loop, over `count` rows. `leap` may be null.
  void run(Index count, const std::function<const Element&(Index)>& element, const FilterStep& step,
           const FilterLeap& leap);

  Vec x, updated_x;
  Mat P, updated_P;     // not valid while `certain`
  bool certain = true;  // P is zero
  Vec information;      // eta - J x: on complete data, Cy' Se^-1 times the innovation

  /// Whether P has reached the steady state of this element's pattern. A step then only moves x.
  [[nodiscard]] bool settled(const Element& e) const { return !certain && settled_ && e.pattern == pattern_; }
  /// Whether P is zero, or the last step hardly moved it. A steady state may then be a few rows away.
  [[nodiscard]] bool at_rest() const { return certain || at_rest_; }
  /// Whether this information is so much more precise than the prediction that products with P+ would lose
  /// digits.
  [[nodiscard]] bool outweighed_by(const Mat& J) const;

 private:
  [[nodiscard]] bool is_negligible() const;
  [[nodiscard]] bool has_moved(double share) const;
  void solve_update(const Element& e, bool with_mean);

  const Predictor& predictor_;
  Mat system_, product_;
  Vec last_variances_;
  Index pattern_ = 0;  // of the last element
  bool settled_ = false, at_rest_ = true;
};

}  // namespace psidx
