#include "passes/layout.hpp"

#include <algorithm>

#include "io/archive.hpp"

namespace psidx {

Layout::Layout(Indices trial_lengths, Index chunk_rows, Index halo_rows)
    : lengths(std::move(trial_lengths)), rows(std::max(chunk_rows, 4 * halo_rows + 2)), halo(halo_rows) {
  Index held = 0;
  for (Index trial = 0; trial < size_of(lengths); ++trial) {
    const Index n = lengths[trial], count = (n + rows - 1) / rows;
    split |= count > 1;
    for (Index j = 0, begin = 0; j < count; ++j) {
      const Index end = begin + n / count + (j < n % count);
      const Piece piece{trial, begin, end, std::max<Index>(0, begin - halo), std::min(n, end + halo)};
      if (starts.empty() || held + piece.hi - piece.lo > rows) starts.push_back(size_of(pieces)), held = 0;
      held += piece.hi - piece.lo;
      longest = std::max(longest, held);
      pieces.push_back(piece);
      begin = end;
    }
  }
  starts.push_back(size_of(pieces));
}

std::pair<Index, Index> Layout::segment(Index id, Index part) const {
  const Piece& p = pieces[id];
  const Index shared_end = p.begin > 0 ? p.begin + halo : 0;
  if (part == 0) return {p.lo, shared_end};
  return {shared_end, p.end < lengths[p.trial] ? p.end - halo : p.end};
}

void records(Archive& archive, Layout& layout) {
  archive("lengths", layout.lengths), archive("rows", layout.rows), archive("halo", layout.halo);
  if (archive.reading()) layout = Layout(layout.lengths, layout.rows, layout.halo);
}

Index choose_chunk_rows(Index requested, Index channels, Index nx, Index halo) {
  if (requested > 0) return requested;
  const Index rows = std::min((Index{1} << 19) / (channels + nx), (Index{1} << 24) / (nx * nx + 1));
  return std::max(std::clamp<Index>(rows, 2048, 16384), 16 * halo);
}

}  // namespace psidx
