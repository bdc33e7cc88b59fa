// Filtering and smoothing rows of [y, u] in which some of y is missing.
//
// The smoother replaces missing values by their expectations given the whole trial. Those come from a sweep
// back over the filter's elements, where the adjoint is called r and its covariance N (the modified
// Bryson-Frazier form):
//
//   r <- (I + J P)^-1 (eta - J x + F' r)        smoothed state  x + P r,  with covariance  P - P N P
#pragma once

#include <memory>
#include <optional>

#include "kalman/deferred.hpp"

namespace psidx {

/// The samples from which the state at k is estimated, where missing values or an unknown initial state leave
/// it uncertain.
enum class Given {
  past,     // up to k - steps
  present,  // up to k
  all,      // the whole trial
};

/// The steady-state filter for a fixed set of missing channels, such as a dead electrode's or none at all.
///
/// With P settled, the filter is one fixed linear recursion again, and so runs in the loops of complete data.
/// For the pattern's element (F, J), with L = I - P+ J, and with b and eta linear in the sample, taken with
/// zeros for its holes:
///
///   x+ = L x + P+ eta        x' = F x+ + b        r = L' (eta - J x + F' r')
class SteadyFilter {
 public:
  /// With no channel missing, P is zero and the loop is the predictor's own.
  explicit SteadyFilter(const Predictor& predictor) : loop(predictor) {}
  /// From the last sample that was given to `sample`, its element, and the settled P and P+.
  SteadyFilter(const Predictor& predictor, const SampleModel& sample, const Element& e, const Mat& settled_P,
               const Mat& updated_P);

  /// Sets the holes to zero in about as many leading rows as have this pattern, and returns that count.
  [[nodiscard]] Index clear_holes(Out samples) const;
  /// `values` has a column for each missing channel.
  void set_holes(Out samples, In values) const;

  /// Rows of this pattern as one element.
  [[nodiscard]] Element summarise(Mat samples) const;

  /// The rest takes samples with those zeros, and states with spare rows as in predict_states().

  /// Fills the holes given the samples up to each and, if `updated`, turns x into x+.
  void update(Out samples, Out x, bool updated) const;
  /// A read-out of what update() would give, as one of what it is given.
  [[nodiscard]] Readout before_update(const Readout& readout, bool updated) const;
  /// The same for smooth() and a read-out of [x, lambda]. The missing values follow its own outputs.
  [[nodiscard]] Readout before_smoothing(const Readout& readout) const;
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

/// Rows that were run in the steady state of their pattern.
struct SteadyRows {
  Index begin, end;
  std::shared_ptr<const SteadyFilter> filter;
};

class GapFilter {
 public:
  explicit GapFilter(const Predictor& of) : predictor(of), sample(of), kalman(of) {}

  /// Runs the filter over the rows, from the boundary's x and P: one at a time, or else by blocks.
  void run(In samples, const Boundary& boundary, const FilterStep& step, const FilterLeap& leap,
           bool by_blocks = false);

  /// Writes the expectation of x[k|k-1] to `states`, given the samples before k or, if `updated`, up to k.
  /// Missing values become their expectations given the samples up to k. `then`, unless it is null, hears of
  /// each row with its element, and of each steady stretch with none.
  ///
  /// The rows that it returns still need SteadyFilter::update(). `states` needs a spare row at its end. By
  /// blocks, all this is of a block's first row, given the samples up to its last.
  [[nodiscard]] std::vector<SteadyRows> impute(
      Out samples, const Boundary& boundary, bool updated, Out states,
      const std::function<void(Index begin, Index end, const Element* e)>& then, bool by_blocks = false);

  /// The rows as one element.
  [[nodiscard]] Element summarise(In samples);

  /// The steady state of the rows' holes, if all have the same ones, and are enough for the filter to settle
  /// or it has done so before. Otherwise null. This resets the filter.
  [[nodiscard]] const SteadyFilter* settle(In samples, const Boundary& from = {});

  const Predictor& predictor;
  SampleModel sample;
  KalmanFilter kalman;

 private:
  /// Null unless the filter has reached it.
  [[nodiscard]] std::shared_ptr<const SteadyFilter> steady_state(const Element& e);

  std::shared_ptr<const SteadyFilter> complete_, with_holes_;
  std::optional<DeferredFilter> deferred_;
};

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

class GapSmoother {
 public:
  explicit GapSmoother(const Predictor& predictor) : filter(predictor), scratch_(predictor.nx) {}

  /// Replaces missing values by their expectations given the whole trial. Returns whether it has also written
  /// those of the predictor's x and lambda in every row. They need spare rows as in predict_states().
  bool impute(Out samples, const Boundary& boundary, Out x, Out lambda);
  /// The same for a caller that needs no states.
  void impute(Out samples, const Boundary& boundary);
  /// If the same channels are missing throughout, and the boundary is in their steady state, this runs by
  /// blocks. It adds to `out` a read-out of x or, given all, of [x, lambda], and then imputes too. Otherwise
  /// it returns false. The blocks are set up once for each width of `out`, to pay over `total` rows.
  bool run_settled(Out samples, const Boundary& boundary, Given given, const Readout& readout, Index total,
                   Out out);

  GapFilter filter;

 private:
  /// A row where the filter is outweighed, which takes the sweep of Adjoint.
  struct PreciseRow {
    Element element;
    Vec x;
    FilterCovariances covariances;
  };
  /// What the tape holds of a row, or of a block of them.
  struct Row {
    const BlockLoop* loop;
    int missing;
    bool uncertain, precise;
  };

  void record(const Element& e);
  /// Moves r back over the last row that was recorded, and smooths its x+ and its missing values.
  void step_back(const double* later_r, double* r, double* x, Out samples);

  // Stacks, which are kept so that their memory is reused.
  std::vector<Row> rows_;
  std::vector<double> tape_;  // for each row: r given the samples up to it; P+; each missing value's slopes
  Indices channels_;          // of those values
  std::vector<PreciseRow> precise_;
  Vec scratch_;
  Mat states_;
  std::optional<BlockedRun> settled_;
  std::pair<Indices, Index> settled_for_;  // its missing channels, and its read-out's width
};

}  // namespace psidx
