// A pattern of missing channels that lasts, as a dead electrode's does, has a steady state of its own.
//
// With P settled, the filter of kalman_missing.hpp is one fixed linear recursion again, and so runs in the
// loops of complete data. For the pattern's element (F, J), and with L = I - P+ J:
//
//   x+ = L x + P+ eta        x' = F x+ + b        r = L' (eta - J x + F' r')
//
// b and eta are linear in the sample, taken with zeros for its holes.
#pragma once

#include "steps/missing_channels.hpp"
#include "steps/readouts.hpp"

namespace psidx {

class LastingPattern {
 public:
  /// From the last sample that was given to `sample`, its element, and the settled P and P+.
  LastingPattern(const Predictor& predictor, const SampleModel& sample, const Element& e,
                 const Mat& settled_P, const Mat& updated_P);

  /// Sets the holes to zero in about as many leading rows as have this pattern, and returns that count.
  [[nodiscard]] Index clear_holes(Out samples) const;

  /// Rows of this pattern as one element.
  [[nodiscard]] Element summarise(Mat samples) const;

  /// The rest takes samples with those zeros, and states with spare rows as in predict_states().

  /// Writes x[k|k-1] from this start, and returns the state after the last sample.
  Vec predict(In samples, const Vec& start, Out x) const;
  /// Fills the holes given the samples up to each and, if `updated`, turns x into x+.
  void update(Out samples, Out x, bool updated) const;
  /// A read-out of what update() would give, as one of what it is given.
  [[nodiscard]] Readout before_update(const Readout& readout, bool updated) const;
  /// Fills the holes given the whole trial, and smooths x. From lambda's last row it writes the others, and
  /// the spare one before them.
  void smooth(Out samples, Out x, Out lambda) const;

  Indices missing;
  Mat P;
  SteadyLoop loop;

 private:
  void fill(Out samples, Mat values) const;

  Mat on_sample_, on_x_;                 // x+, with samples and states in rows
  Mat offsets_, on_state_, on_adjoint_;  // the missing values, likewise
  Mat N_;                                // the adjoint's covariance far from a trial's end
};

}  // namespace psidx
