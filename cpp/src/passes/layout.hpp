// How a recording is cut up. It depends on the trials' lengths alone, so every worker derives the same cuts.
//
//   slice   the part of a trial that a pass uses: usually all of it
//   piece   the part of a slice that is in one chunk, with a halo of neighbouring rows for windows to reach
//   into chunk   what a worker holds at once: one piece of a long trial, or many short trials
//
// In memory (passes/chunk.hpp) a piece is a Span, and a Run is those of its rows that start a window.
#pragma once

#include "linalg/dense.hpp"

namespace psidx {

/// Rows `begin` to `end` of one of the recording's trials, which a pass takes as a trial of their own. A fit
/// takes each trial whole; a cross-validation fold may take a part.
struct Slice {
  Index trial, begin, end;

  [[nodiscard]] Index length() const { return end - begin; }
};
using Slices = std::vector<Slice>;

[[nodiscard]] Indices lengths_of(const Slices& slices);

/// The part of a slice that is in one chunk. Rows `begin` to `end` of the trial are its own; `lo` to `hi`
/// adds a halo of its neighbours' rows.
struct Piece {
  Index slice, trial;
  Index begin, end, lo, hi;
};

/// A chunk is what is in memory at once: a piece of a long trial, or many short trials.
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
  /// The rows that a piece shares with the one before it or, if not `shared`, with no other. These segments
  /// cover each slice once.
  [[nodiscard]] Slice segment(Index piece, bool shared) const;
  /// The pieces of chunks `first` to `last`, less the last, with those of one slice joined.
  [[nodiscard]] std::vector<Piece> extent(Index first, Index last) const;
};

/// The caller's choice if positive; otherwise a size that suits the cache.
[[nodiscard]] Index choose_chunk_rows(Index requested, Index channels, Index nx, Index halo);

}  // namespace psidx
