// How a recording is cut up and read. The cuts depend on the trials' lengths alone, so all workers agree.
//
//   slice   the part of a trial that a pass uses: usually all of it
//   piece   the part of a slice that is in one chunk, with a halo of its neighbours' rows
//   chunk   what a worker holds at once: one piece of a long trial, or many short trials
#pragma once

#include <array>
#include <tuple>

#include "passes/recording.hpp"

namespace psidx {

/// Rows `begin` to `end` of the trial are its own; `lo` to `hi` adds the halo.
struct Piece {
  Index slice, trial;
  Index begin, end, lo, hi;
};

/// Names a piece whatever layout it is in: its slice's trial, begin and end, and its own lo and hi.
using Place = std::array<Index, 5>;

struct Layout {
  Slices slices;
  Index rows = 0, halo = 0;

  std::vector<Piece> pieces;
  Indices starts;      // each chunk's first piece, and then the number of pieces
  Index longest = 0;   // rows in the largest chunk, halos included
  Index samples = 0;   // in all slices
  bool split = false;  // some slice is in several pieces

  Layout() = default;
  /// `chunk_rows` is raised if the halos need it.
  Layout(Slices of, Index chunk_rows, Index halo_rows);

  [[nodiscard]] Index chunks() const { return size_of(starts) - 1; }
  [[nodiscard]] Place place(Index piece) const;
  [[nodiscard]] bool is_whole(const Piece& p) const { return p.end - p.begin == slices[p.slice].length(); }
  /// The rows that a piece shares with the one before it or, if not `shared`, with no other. These segments
  /// cover each slice once.
  [[nodiscard]] Slice segment(Index piece, bool shared) const;
  /// The pieces of chunks `first` to `last`, less the last, with those of one slice joined.
  [[nodiscard]] std::vector<Piece> extent(Index first, Index last) const;
};

/// Which samples a pass reads, and which of those count.
struct Reading {
  Layout layout;
  Indices y_channels, u_channels, z_channels;  // a chunk's columns, in this order
  Vec centre;                                  // by column; subtracted as the samples are read

  Index window = 0;  // samples in a window; 0 where there are no windows
  /// Whether rows with some values missing are usable. Rows with no y or no z still are not, if that lasts
  /// for a window's length; nor are those with no y up to an end of the trial, as in trials padded to one
  /// length.
  bool use_holes = false;
  /// By column, or empty. Holes that are left at zero are made up for by multiplying the rest by this.
  Vec weights;
  CleaningPtr y_cleaning = nullptr, z_cleaning = nullptr;

  [[nodiscard]] Index ny() const { return size_of(y_channels); }
  [[nodiscard]] Index nu() const { return size_of(u_channels); }
  [[nodiscard]] Index nz() const { return size_of(z_channels); }
  [[nodiscard]] Index ns() const { return ny() + nu(); }
  [[nodiscard]] Index width() const { return ns() + nz(); }
  /// Where the columns of y and u are among those that a model reads: y's channels in use, and all of u.
  [[nodiscard]] Indices sample_columns() const;
  /// With no z, no windows and no layout.
  [[nodiscard]] Reading of_y_and_u() const;
  /// The same reading of other trials.
  [[nodiscard]] Reading over(Slices trials) const;
  /// In chunks of the caller's size or else, with nx states for each sample, of one that suits the cache.
  /// A scan reads again as many rows of each as the states' `memory`, so a long one makes them longer.
  void lay_out(Slices trials, const Execution& execution, Index nx, Index halo, Index memory = 0);

  /// All but the layout and the centre.
  [[nodiscard]] bool has_rules_of(const Reading& other) const;

  auto fields() {
    return std::tie(layout, y_channels, u_channels, z_channels, centre, window, use_holes, weights,
                    y_cleaning, z_cleaning);
  }
};

/// Writes these rows of [y, u], centred, and returns whether y is complete there.
bool read_samples(const Reading& reading, const Recording& recording, const Slice& rows, Out out);

/// One chunk in memory: its centred samples, and which of its rows are usable.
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
  /// For windows of `length` rows that all have the wanted flags: in one span, or in all.
  [[nodiscard]] std::vector<Run> runs(const Span& span, Index length, Flags wanted) const;
  [[nodiscard]] std::vector<Run> runs(Index length, Flags wanted) const;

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
