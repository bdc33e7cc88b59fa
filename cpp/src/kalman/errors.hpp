// What a trial's ends and its missing values add to the error covariance of an estimate.
//
// In the steady state, on complete data, every decoder gives some  H x[k|k-1] + D y[k] + M lambda[k].
// Elsewhere it gives the expectation of that, and its error gains the covariance of the difference. The
// time-varying filter (kalman/filter.hpp) knows of the part P. A start that is taken as zero leaves an error
// U that it does not know of. Given the state, a sample's missing values are E x + noise of covariance V
// (kalman/filter.hpp), and D and K below stand for their columns alone:
//
//   G = H + D E        b = G (I - P+ J)        L = F (I - P+ J)        c = M + G P+ F' + D V K'
//
//   predict   H (P + U) H'
//   filter    G P+ G' + D V D' + b U b'
//   smooth    G P+ G' + D V D' + M W M' - c N c' + (b - c N L) U (b - c N L)'
//
//   forward   U <- L U L'          backward   N <- J (I - P+ J) + L' N L
//
// W is the covariance of lambda, which N reaches far from a trial's end. None of this depends on y's values.
#pragma once

#include "kalman/gaps.hpp"

namespace psidx {

/// An estimate, and its error in the steady state.
struct ErrorReadout {
  Mat H;
  Mat D;  // empty for a prediction
  Mat M;  // empty but for a smoother
  /// The variances or, if `full`, the covariance matrix row by row. Every result here has this form.
  Vec steady;
  bool full = false;

  auto fields() { return std::tie(H, D, M, steady, full); }
  /// out += alpha a b', or its diagonal; the latter does not allocate.
  void add_outer(double* out, In a, In b, double alpha = 1) const;
};

/// Follows U beside a filter. It does not allocate.
class StartError {
 public:
  /// The predictor must outlive this.
  explicit StartError(const Predictor& predictor);

  /// Empty is zero.
  void reset(const Mat& covariance);
  /// Between the filter's update with this element and its prediction: sets Lt.
  void form_transition(const KalmanFilter& filter, const Element& e);
  /// U <- L U L', at the same point.
  void advance(const KalmanFilter& filter, const Element& e);
  /// P + U, or null if both are zero. It is valid until the next call.
  [[nodiscard]] const Mat* total(const KalmanFilter& filter);

  Mat U;                  // not valid once `forgotten`
  bool forgotten = true;  // U is zero
  Mat JP, Lt;             // J P+, unless the filter is certain, and L'

 private:
  const Predictor& predictor_;
  Mat product_;
};

/// The causal estimates' errors at one sample. For variances, it does not allocate.
class SampleErrors {
 public:
  /// The read-out must outlive this.
  explicit SampleErrors(const ErrorReadout& readout);

  /// Adds map covariance map', for a map of H's shape.
  void add_mapped(const Mat& map, const Mat& covariance, double* out);
  /// Between the filter's update and its prediction: adds G P+ G' + D V D', and sets b and, for a smoother,
  /// c.
  void add_updated(const GapFilter& filter, const Element& e, double* out);

  Mat b, c;

 private:
  const ErrorReadout& readout_;
  Mat on_missing_;  // D' for the missing channels
  Mat product_, weighted_;
};

/// The errors over a stretch of a trial.
class ErrorSweep {
 public:
  /// The predictor and the read-out must outlive this. `steps` is how far ahead a prediction looks.
  ErrorSweep(const Predictor& predictor, const ErrorReadout& readout, Index steps);

  /// Writes a row of `out` for each sample: standard deviations, or the covariance matrix. `samples` are rows
  /// of [y, u], or empty if y is complete. Unless the stretch `opens` its trial, the first steps - 1 rows are
  /// spoilt.
  void run(In samples, const Boundary& boundary, bool opens, Out out);

 private:
  /// What the backward sweep needs of a sample at which the filter was not in its steady state.
  struct Record {
    Index row = 0;
    Mat b, c, Lt, information;
    Mat U;  // empty if it is zero
  };

  /// The rows that a trial's end affects. A variance is a square, so it fades in half the predictor's memory.
  [[nodiscard]] Index reach() const { return predictor_.memory / 2 + predictor_.nx; }
  void predict_complete(Out out);
  void smooth_complete(const Mat& last_N, Out out);
  void sweep_forward(In samples, const Boundary& boundary, Out out);
  void record(Index row, const Element& e);
  void predict_from_start(Out out);
  void sweep_backward(const Mat& last_N, Out out);
  /// The row as a sum that can be added to. Rows that are never opened keep the steady state's value.
  double* open_row(Out out, Index row, const Vec& steady);

  const Predictor& predictor_;
  const ErrorReadout& readout_;
  Index steps_;
  GapFilter filter_;
  StartError start_;
  SampleErrors errors_;
  Mat ahead_;         // H A^(steps - 1)
  Vec steady_ahead_;  // the steady error, with the innovations of the steps between
  Vec complete_;      // any complete sample
  std::vector<Record> records_;
  Index recorded_ = 0;
  std::vector<bool> is_open_;
  Indices opened_;
};

}  // namespace psidx
