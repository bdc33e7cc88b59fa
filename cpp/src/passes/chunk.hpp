// One chunk in memory: its centred samples, what is missing, and the recursions' states.
#pragma once

#include <optional>

#include "passes/pass.hpp"
#include "passes/recording.hpp"

namespace psidx {

/// Writes rows of [y, u], centred, and returns whether y is complete there.
bool read_samples(const Pass& pass, const Recording& recording, Index trial, Index begin, Index end, Out out);

class Chunk {
 public:
  /// A piece, whose row `lo` is row `at` of the chunk.
  struct Span {
    Index id, at;
    Piece piece;
    bool y_complete;

    [[nodiscard]] Index rows() const { return piece.hi - piece.lo; }
    [[nodiscard]] Index own_begin() const { return at + piece.begin - piece.lo; }
    [[nodiscard]] Index own_end() const { return at + piece.end - piece.lo; }
  };
  enum Flag : unsigned char { kWholeY = 1, kWholeZ = 2, kTolerated = 4, kWhole = kWholeY | kWholeZ };

  Chunk(const Pass& pass, const Recording& recording);

  /// Reads pieces `first` to `last`, less the last, and leaves NaN where a value is missing.
  void read(Index first, Index last);
  void read(Index chunk) { read(pass_.layout.starts[chunk], pass_.layout.starts[chunk + 1]); }
  /// Fills y's holes from the filler, if there is one, and adds their covariance to `covariance` if set.
  void fill(Mat* covariance = nullptr);
  /// Runs the forward and backward tracks.
  void run_tracks();
  /// Fills the holes and gives the states that the pass asks for.
  void run();
  /// out += sign * readout, without its constant.
  void add_readout(Out out, double sign) const;
  /// Weighs the columns, and sets to zero what is still missing.
  void settle();

  /// Whether a row has all these flags.
  [[nodiscard]] bool has(Index row, unsigned char wanted) const {
    return complete_ || (flags_[row] & wanted) == wanted;
  }
  /// What a row needs to be in a window.
  [[nodiscard]] unsigned char usable() const { return pass_.tolerant ? kTolerated : kWhole; }
  [[nodiscard]] bool complete() const { return complete_; }

  /// Consecutive own rows that each start `length` rows with the wanted flags. `opens` and `closes` are
  /// false where the run goes on in a neighbouring piece.
  struct Run {
    Index begin, end;
    bool opens, closes;
  };
  [[nodiscard]] std::vector<Run> runs(const Span& span, Index length, unsigned char wanted) const;

  [[nodiscard]] auto samples() { return data_.topRows(rows_); }
  [[nodiscard]] auto states() { return states_.middleRows(1, rows_); }
  [[nodiscard]] const std::vector<Span>& spans() const { return spans_; }

 private:
  void mark_rows();
  void mark_rows(const Span& span, Index first, Index cols, Flag whole);
  void run_causal();
  void run_track(const Track& track, bool reversed, Index column, bool adjoints);
  GapFilter& gap_filter();

  const Pass& pass_;
  const Recording& recording_;
  Mat data_, states_;  // the states have a spare row at each end
  Index rows_ = 0;
  bool complete_ = true;
  std::vector<Span> spans_;
  std::vector<unsigned char> flags_;
  std::optional<GapFilter> gap_filter_;
};

}  // namespace psidx
