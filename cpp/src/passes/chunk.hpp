// One chunk in memory: its centred samples, and which of its rows are usable.
#pragma once

#include "passes/reading.hpp"
#include "passes/recording.hpp"

namespace psidx {

/// Writes these rows of [y, u], centred, and returns whether y is complete there.
bool read_samples(const Reading& reading, const Recording& recording, const Slice& rows, Out out);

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

  /// What is known of a row. kNoLongGap is the rule of Reading::use_holes.
  using Flags = unsigned char;
  static constexpr Flags kWholeY = 1, kWholeZ = 2, kWhole = kWholeY | kWholeZ, kNoLongGap = 4;

  /// Consecutive own rows that each start a window. `opens` and `closes` are false where the run goes on in a
  /// neighbouring piece.
  struct Run {
    Index begin, end;
    bool opens, closes;
  };

  /// The arguments must outlive this.
  Chunk(const Reading& reading, const Recording& recording);

  /// Reads pieces `first` to `last`, less the last, and leaves NaN where a value is missing.
  /// If it holds them already, as they were read, this costs nothing.
  void read_pieces(Index first, Index last);
  void read(Index chunk) { read_pieces(reading_.layout.starts[chunk], reading_.layout.starts[chunk + 1]); }
  /// Sets to zero what is still missing, and applies the reading's weights.
  void zero_holes();

  /// Whether it can serve this reading too, which must have the same layout.
  [[nodiscard]] bool reads_like(const Reading& other) const;

  /// Rows of [y, u, z], and of [y, u].
  [[nodiscard]] auto samples() { return data_.topRows(rows_); }
  [[nodiscard]] auto y_and_u() { return data_.topLeftCorner(rows_, reading_.ns()); }
  [[nodiscard]] Index rows() const { return rows_; }
  [[nodiscard]] const std::vector<Span>& spans() const { return spans_; }

  [[nodiscard]] bool has(Index row, Flags wanted) const {
    return complete_ || (flags_[row] & wanted) == wanted;
  }
  /// What a row needs to be in a window.
  [[nodiscard]] Flags usable() const { return reading_.use_holes ? kNoLongGap : kWhole; }
  /// For windows of `length` rows that all have the wanted flags.
  [[nodiscard]] std::vector<Run> runs(const Span& span, Index length, Flags wanted) const;

 private:
  void flag_rows(const Span& span, Index first, Index cols, Flags whole);

  const Reading& reading_;
  const Recording& recording_;
  Mat data_;
  Index rows_ = 0;
  bool complete_ = true;
  bool as_read_ = false;  // only holes and weights make a pass write to the samples
  std::vector<Span> spans_;
  std::vector<Flags> flags_;
};

}  // namespace psidx
