// How a recording is cut up. It depends on the trials' lengths alone, so every worker derives the same cuts.
#pragma once

#include "linalg/dense.hpp"

namespace psidx {

class Archive;

/// Rows `begin` to `end` of a trial are the piece's own; `lo` to `hi` adds its neighbours' edges.
struct Piece {
  Index trial, begin, end, lo, hi;
};

/// A chunk is what is in memory at once: a piece of a long trial, or many short trials.
struct Layout {
  Indices lengths;
  Index rows = 0, halo = 0;

  std::vector<Piece> pieces;
  Indices starts;      // each chunk's first piece, and then the number of pieces
  Index longest = 0;   // rows in the largest chunk, edges included
  bool split = false;  // some trial is in several pieces

  Layout() = default;
  /// `chunk_rows` is raised if the edges need it.
  Layout(Indices trial_lengths, Index chunk_rows, Index halo_rows);

  [[nodiscard]] Index chunks() const { return size_of(starts) - 1; }
  /// The rows that a piece shares with the one before it (part 0), or with no other (part 1).
  [[nodiscard]] std::pair<Index, Index> segment(Index id, Index part) const;
};

void records(Archive& archive, Layout& layout);

/// The caller's choice if positive; otherwise rows that keep a chunk of this width to a few megabytes, and
/// the covariances that a smoother keeps across its gaps to about 130.
[[nodiscard]] Index choose_chunk_rows(Index requested, Index channels, Index nx, Index halo);

}  // namespace psidx
