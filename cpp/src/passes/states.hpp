// The Kalman predictors that a pass runs over each chunk, and the states that they give.
#pragma once

#include <map>
#include <mutex>
#include <optional>

#include "kalman/gaps.hpp"
#include "passes/chunk.hpp"

namespace psidx {

/// The values that a smoother gave to y's holes, kept so that later passes need not smooth again. They are
/// for one imputation model and one reading, and are not sent to other processes. Threads may share them.
class ImputedValues {
 public:
  /// Together, this many may hold 32 MB.
  explicit ImputedValues(Index sharing) : room_((Index{1} << 21) / sharing) {}

  /// Fills the piece's holes from what is kept, or else by `smooth`. Returns whether that was called, and
  /// returned true.
  bool impute(const Place& piece, Out samples, const std::function<bool()>& smooth);
  /// Nothing more is kept.
  void close() { room_ = 0; }

 private:
  struct Hole {
    int row, column;
    double value;
  };

  std::mutex mutex_;
  std::map<Place, std::vector<Hole>> kept_;
  Index room_;
};

/// One predictor's run through the recording. A piece inside a trial needs the state at which the run enters
/// it; a scan (passes/scan.hpp) finds those.
struct Trajectory {
  Trajectory() = default;
  explicit Trajectory(std::shared_ptr<const Predictor> of) : predictor(std::move(of)) {}

  std::shared_ptr<const Predictor> predictor;  // null if there is no such trajectory
  Mat x0;                                      // no rows, one for all trials, or one for each
  Mat U0;                                      // if set, the error of a start from zero is followed
  std::map<Place, Boundary> boundaries;        // for the trials that needed a scan
  std::shared_ptr<ImputedValues> imputed;      // of an imputation model; may be null

  explicit operator bool() const { return predictor != nullptr; }
  [[nodiscard]] Index nx() const { return predictor ? predictor->nx : 0; }
  [[nodiscard]] bool estimates_initial_state() const {
    return predictor && predictor->P0.size() && !x0.size();
  }
  [[nodiscard]] Boundary start_of(Index slice) const;
  [[nodiscard]] Boundary boundary_of(const Layout& layout, Index piece) const;
};

struct Recursions {
  Given given = Given::all;
  /// For a fit or a smoother (Given::all), the predictor that replaces y's missing values by their
  /// expectations. For a causal decoder, the forward predictor itself, gaps or not; the two trajectories
  /// below are then unused.
  Trajectory imputation;
  /// The forward and backward models' predictors, run on y with its gaps filled. A sample's states are
  /// [x, lambda, backward x, backward lambda], less any absent trajectory, and without lambda unless
  /// `adjoints`.
  Trajectory forward, backward;
  /// Unless empty, y beyond a trial's end is not measured: the backward trajectory then starts from this
  /// times [the forward state after the last sample; that sample]. Otherwise y is at its mean there.
  Mat backward_start;
  bool adjoints = false;
  bool adjoints_later = false;  // a later pass will want them, and one scan can serve both
  Index steps = 1;
  bool errors = false;  // for error bars: the imputation's scan keeps the covariances P0 and N

  [[nodiscard]] static Recursions causal(Trajectory trajectory, Given given, Index steps = 1);

  /// The trajectory of a sample's first states.
  [[nodiscard]] const Trajectory& first() const { return given == Given::all ? forward : imputation; }
  /// How many of a sample's states one trajectory gives.
  [[nodiscard]] Index width_of(const Trajectory& trajectory) const {
    return (adjoints ? 2 : 1) * trajectory.nx();
  }
  [[nodiscard]] Index state_width() const;
  /// The longest of its predictors'. A scan reads that far into a chunk.
  [[nodiscard]] Index memory() const;
  [[nodiscard]] Vec start_of_backward(const Vec& last_x, const Vec& last_sample) const {
    return apply(backward_start, above(last_x, last_sample));
  }
  [[nodiscard]] bool estimates_initial_states() const {
    return forward.estimates_initial_state() || backward.estimates_initial_state();
  }
  /// Whether a scan must find this piece's boundary.
  [[nodiscard]] bool needs_boundary(const Layout& layout, const Piece& piece) const {
    return !layout.is_whole(piece) || estimates_initial_states();
  }
  /// Whether a boundary of one of the three must have the adjoint, as well as the state.
  [[nodiscard]] bool needs_adjoint(const Trajectory& trajectory) const;
  /// Whether one of the three lacks a boundary that it needs.
  [[nodiscard]] bool awaits_scan(const Trajectory& trajectory, const Layout& layout) const;
  /// At most how many scans must come before a pass: one for the imputation model, and then one for the
  /// others.
  [[nodiscard]] Index scans_needed(const Layout& layout) const;
};

/// Runs the recursions over a chunk.
class ChunkStates {
 public:
  /// The arguments must outlive this. Each trajectory that is run must have been scanned, if the layout needs
  /// that.
  ChunkStates(const Recursions& recursions, const Reading& reading, Chunk& chunk);

  /// Replaces y's missing values by their expectations, and computes the states. A causal run also adds to
  /// `covariance`, if that is set, the noise that the imputed values of the usable rows lack.
  void run(Mat* covariance = nullptr);
  /// The first half of that, when all samples are given. Without an imputation model it does nothing.
  /// Returns whether that gave the forward trajectory's states too, if those are wanted.
  bool impute(bool with_states);
  /// out += readout, without its constant. It is run() and add_readout() at less cost, for a caller that
  /// needs nothing else, and that always gives the same read-out.
  void estimate(const Readout& readout, Out out);

  /// A row for each of the chunk's.
  [[nodiscard]] auto states() { return states_.middleRows(1, chunk_.rows()); }
  /// out += sign * readout, without its constant, from row `begin` on.
  void add_readout(const Readout& readout, Out out, double sign, Index begin = 0);
  /// The imputation model's.
  [[nodiscard]] GapSmoother& smoother();

 private:
  void run_steady(const Trajectory& trajectory, Direction direction, Index column);
  void run_imputed(bool has_forward_states);
  /// The part of a read-out that the first trajectory gives.
  [[nodiscard]] Readout first_part(const Readout& readout) const;
  /// Sets the blocks up for this read-out.
  [[nodiscard]] bool blocks_pay(const Readout& readout);
  void estimate_by_blocks(Out out, bool with_forward = true);
  /// Returns false unless the decoder imputes for itself, and the same channels are missing throughout.
  bool estimate_settled(const Readout& readout, Out out);
  [[nodiscard]] bool imputes_for_itself() const;
  /// Whether the causal filter is the steady one throughout.
  [[nodiscard]] bool is_steady(const Chunk::Span& span) const;
  /// Returns the rows of the chunk that still need SteadyFilter::update().
  [[nodiscard]] std::vector<SteadyRows> run_causal(Mat* covariance);
  void look_ahead(const Chunk::Span& span);

  const Recursions& recursions_;
  const Layout& layout_;
  Chunk& chunk_;
  Mat states_;                       // with a spare row at each end
  Mat ahead_;                        // A' to the power steps - 1
  std::vector<BlockedRun> blocked_;  // forward, and then any backward one
  std::optional<GapSmoother> smoother_;
};

}  // namespace psidx
