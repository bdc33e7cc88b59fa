// A parallel scan gives the states at which the recursions enter each piece of a long trial.
//
//   1. Each segment of the trial is summarised by itself, as an Element: end = F start + b, and so on.
//   2. A Kalman filter and smoother over those few elements gives the state and the adjoint at every cut.
//
// The first phase is a pass. The result is exact, so chunks and threads change results by rounding only.
#pragma once

#include "passes/runner.hpp"

namespace psidx {

/// The element of Layout::segment(piece, shared). On complete data only b and eta are set: the rest follows
/// from the segment's length.
struct Segment {
  Index piece = 0;
  bool shared = false;
  Direction direction = Direction::forward;
  Element element;

  Vec last_sample = {};  // of the trial, if that ends here and Recursions::backward_start needs it

  auto fields() { return std::tie(piece, shared, direction, element, last_sample); }
};

struct Segments {
  std::vector<Segment> all;

  void merge(const Segments& other) { all.insert(all.end(), other.all.begin(), other.all.end()); }
  auto fields() { return std::tie(all); }
};

/// Phase 1, for the imputation model if it awaits a scan, and otherwise for the other trajectories that do.
struct ScanRequest : Request {
  using Result = Segments;
  using Request::Request;

  [[nodiscard]] const char* stage() const override { return "states"; }
  [[nodiscard]] WorkerPtr worker(const Assignment& assignment) const override;
  auto fields() { return std::tie(); }
};

/// Phase 2: gives those trajectories of the request their boundaries.
void join_segments(Request& request, const Segments& segments);

}  // namespace psidx
