// The Kalman predictors that a pass runs over each chunk, and the states that they give.
#pragma once

#include <map>
#include <memory>

#include "passes/layout.hpp"
#include "steps/kalman_missing.hpp"

namespace psidx {

class FilledHoles;

/// One predictor's run through the recording. A piece inside a trial needs the state at which the run enters
/// it; a scan (passes/scan.hpp) finds those.
struct Track {
  Track() = default;
  explicit Track(std::shared_ptr<const Predictor> of) : predictor(std::move(of)) {}

  std::shared_ptr<const Predictor> predictor;  // null if there is no such track
  Mat x0;                                      // no rows, one for all trials, or one for each
  Mat U0;                                      // if set, the error of a start from zero is followed
  bool scanned = false;
  std::map<Index, Boundary> boundaries;  // by piece, for the trials that needed the scan
  std::shared_ptr<FilledHoles> filled;   // of a filler; may be null

  explicit operator bool() const { return predictor != nullptr; }
  [[nodiscard]] Index nx() const { return predictor ? predictor->nx : 0; }
  [[nodiscard]] bool estimates_initial_state() const {
    return predictor && predictor->P0.size() && !x0.size();
  }
  [[nodiscard]] Boundary start_of(Index slice) const;
  [[nodiscard]] Boundary boundary_of(Index id, const Piece& piece) const;
};

/// The samples from which the state at k is estimated, where missing values or an unknown initial state leave
/// it uncertain.
enum class Given {
  past,     // up to k - steps
  present,  // up to k
  all,      // the whole trial
};

struct Recursions {
  Given given = Given::all;
  /// For a fit or a smoother (Given::all), the predictor that replaces y's missing values by their
  /// expectations. For a causal decoder, the forward predictor itself, gaps or not; the two tracks below are
  /// then unused.
  Track filler;
  /// The forward and backward models' predictors, run on y with its gaps filled. A sample's states are
  /// [x, lambda, backward x, backward lambda], less any absent track, and without lambda unless `adjoints`.
  Track forward, backward;
  bool adjoints = false;
  Index steps = 1;
  bool errors = false;  // for error bars: the filler's scan keeps the covariances P0 and N

  [[nodiscard]] static Recursions causal(Track track, Given given, Index steps = 1);

  [[nodiscard]] Index state_width() const;
  [[nodiscard]] bool estimates_initial_states() const {
    return forward.estimates_initial_state() || backward.estimates_initial_state();
  }
  /// At most how many scans must come before a pass can run these: one for the filler, and then one for the
  /// others.
  [[nodiscard]] Index scans_needed(const Layout& layout) const;
};

}  // namespace psidx
