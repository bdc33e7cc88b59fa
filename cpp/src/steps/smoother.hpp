// The smoother's backward sweep.
//
// All that later samples say about the state is in the adjoint of the predictor, lambda:
//
//   lambda[k] = F' lambda[k+1] + Cy' Se^-1 e[k+1]        lambda = 0 at a trial's last sample
//   z[k|N]    = z[k|k] + M lambda[k] + ..                M is learned: steps/readouts.hpp
//
// That is the whole smoother on complete data. Missing values of y are first replaced by their expectations
// given the whole trial. Those come from the same sweep over the time-varying filter's elements, where the
// adjoint is called r and its covariance N (the modified Bryson-Frazier form):
//
//   r <- (I + J P)^-1 (eta - J x + F' r)        smoothed state  x + P r,  with covariance  P - P N P
#pragma once

#include "steps/kalman_missing.hpp"

namespace psidx {

[[nodiscard]] inline Direction opposite(Direction direction) {
  return direction == Direction::forward ? Direction::backward : Direction::forward;
}

/// Fills lambda for complete `samples`, given their predicted states x. `direction` is the predictor's, and a
/// stretch's start is lambda where the predictor leaves it. lambda needs spare rows as in predict_states().
void sweep_adjoints(const SteadyLoop& loop, Direction direction, In samples,
                    const std::vector<Stretch>& stretches, In x, Out lambda);

/// Of the samples' element, b: the state after them from a start of zero. And, if wanted, eta: the adjoint
/// before them.
[[nodiscard]] Element summarise_steady(const SteadyLoop& loop, Direction direction, In samples,
                                       bool with_eta);

/// What the backward sweep needs of the filter's covariances at one element.
struct FilterCovariances {
  Mat updated_P;
  Mat P;  // only where the element is far more precise than the prediction

  /// From a filter that is not certain, and has just been updated with this element.
  void record(const KalmanFilter& filter, const Element& e);
};

struct Adjoint {
  Vec r;
  Mat N;  // empty if it is not wanted

  /// Moves back over an element, and returns the smoothed state before it. x is the predicted state there,
  /// and `covariances` is null if that is certain.
  Vec step_back(const Element& e, const Vec& x, const FilterCovariances* covariances);
};

/// The smoother over rows of [y, u], with NaN where y was not measured.
class GapSmoother {
 public:
  explicit GapSmoother(const Predictor& predictor) : filter(predictor), scratch_(predictor.nx) {}

  /// Replaces missing values by their expectations given the whole trial. It writes the same of the
  /// predictor's x and lambda, which need spare rows as in predict_states().
  void fill(Out samples, const Boundary& boundary, Out x, Out lambda);

  GapFilter filter;

 private:
  /// A row where the filter is outweighed, which takes the sweep of Adjoint.
  struct PreciseRow {
    Element element;
    Vec x;
    FilterCovariances covariances;
  };
  /// What the tape holds of a row.
  struct Row {
    int missing;
    bool uncertain, precise;
  };

  void record(const Element& e);
  /// Moves r back over the last row that was recorded, and smooths its x+ and its missing values.
  void step_back(const double* later_r, double* r, double* x, double* sample);

  // Stacks, which are kept so that their memory is reused.
  std::vector<Row> rows_;
  std::vector<double> tape_;  // for each row: r given the samples up to it; P+; each missing value's slopes
  Indices channels_;          // of those values
  std::vector<PreciseRow> precise_;
  Vec scratch_;
};

}  // namespace psidx
