// Runs the recursions over a chunk.
#pragma once

#include <optional>

#include "passes/chunk.hpp"
#include "passes/recursions.hpp"
#include "steps/readouts.hpp"
#include "steps/smoother.hpp"

namespace psidx {

class ChunkStates {
 public:
  /// The arguments must outlive this. Each track that is run must have been scanned, if the layout needs
  /// that.
  ChunkStates(const Recursions& recursions, const Reading& reading, Chunk& chunk);

  /// Replaces y's missing values by their expectations, and computes the states. A causal run also adds to
  /// `covariance`, if that is set, the noise that the filled values of the usable rows lack.
  void run(Mat* covariance = nullptr);
  /// The first half of that, when all samples are given. Without a filler it does nothing. Returns whether
  /// that gave the forward track's states too.
  bool fill();
  /// out += readout, without its constant. It is run() and add_readout() at less cost, for a caller that
  /// needs nothing else.
  void estimate(const Readout& readout, Out out);

  /// A row for each of the chunk's.
  [[nodiscard]] auto states() { return states_.middleRows(1, chunk_.rows()); }
  /// out += sign * readout, without its constant.
  void add_readout(const Readout& readout, Out out, double sign);

 private:
  void run_steady(const Track& track, Direction direction, Index column);
  /// Returns the rows of the chunk that still need LastingPattern::update().
  [[nodiscard]] std::vector<LastingRows> run_causal(Mat* covariance);
  void look_ahead(const Chunk::Span& span);
  void add_readout(const Readout& readout, Out out, double sign, Index begin, Index end);

  const Recursions& recursions_;
  const Layout& layout_;
  Chunk& chunk_;
  Mat states_;    // with a spare row at each end
  Mat smoothed_;  // the same for the filler's x and lambda, where they are not the forward track's
  Mat ahead_;     // A' to the power steps - 1
  std::optional<GapFilter> filter_;
  std::optional<GapSmoother> smoother_;
};

}  // namespace psidx
