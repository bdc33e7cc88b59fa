// A parallel scan gives the states at which the recursions enter each piece of a long trial.
//
//   1. Each segment of the trial is summarised by itself, as an Element: end = F start + b, and so on.
//   2. A Kalman filter and smoother over those few elements gives the state and the adjoint at every cut.
//
// The first phase is a pass. The result is exact, so chunks and threads change results by rounding only.
#pragma once

#include "passes/reading.hpp"
#include "passes/recursions.hpp"

namespace psidx {

/// The element of Layout::segment(piece, shared). On complete data only b and eta are set: the rest follows
/// from the segment's length.
struct Segment {
  Index piece = 0;
  bool shared = false;
  Direction direction = Direction::forward;
  Element element;
};

struct Segments {
  std::vector<Segment> all;

  void merge(const Segments& other) { all.insert(all.end(), other.all.begin(), other.all.end()); }
};

/// Phase 1, for the filler if it is not yet scanned, and otherwise for the other tracks that are not.
struct ScanPass {
  using Result = Segments;
  static constexpr const char* kStage = "states";

  Reading reading;
  Recursions recursions;

  [[nodiscard]] bool of_filler() const { return recursions.filler && !recursions.filler.scanned; }
  /// The adjoints need the start of each segment too, where the states need only its end.
  [[nodiscard]] bool with_adjoints() const {
    const Recursions& r = recursions;
    return r.given == Given::all && (of_filler() || r.adjoints || r.estimates_initial_states());
  }
  [[nodiscard]] double result_size() const { return 0; }
};

/// Phase 2: the pass's recursions, with those tracks scanned.
[[nodiscard]] Recursions join_segments(const ScanPass& pass, const Segments& segments);

}  // namespace psidx
