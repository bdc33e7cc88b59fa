#include "passes/layout.hpp"

#include <algorithm>
#include <stdexcept>

namespace psidx {

Indices lengths_of(const Slices& slices) {
  Indices lengths;
  for (const Slice& slice : slices) lengths.push_back(slice.length());
  return lengths;
}

Layout::Layout(Slices of, Index chunk_rows, Index halo_rows)
    : slices(std::move(of)), rows(std::max(chunk_rows, 4 * halo_rows + 2)), halo(halo_rows) {
  Index held = 0;
  for (Index s = 0; s < size_of(slices); ++s) {
    const Slice& slice = slices[s];
    const Index n = slice.length();
    const Index count = (n + rows - 1) / rows;
    samples += n;
    split |= count > 1;
    for (Index j = 0, begin = slice.begin; j < count; ++j) {
      const Index end = begin + n / count + (j < n % count);
      const Index lo = std::max(slice.begin, begin - halo);
      const Index hi = std::min(slice.end, end + halo);
      if (starts.empty() || held + hi - lo > rows) {
        starts.push_back(size_of(pieces));
        held = 0;
      }
      held += hi - lo;
      longest = std::max(longest, held);
      pieces.push_back({s, slice.trial, begin, end, lo, hi});
      begin = end;
    }
  }
  starts.push_back(size_of(pieces));
}

Slice Layout::segment(Index piece, bool shared) const {
  const Piece& p = pieces[piece];
  const Slice& slice = slices[p.slice];
  const Index shared_end = p.begin > slice.begin ? p.begin + halo : p.begin;
  if (shared) return {p.trial, p.lo, shared_end};
  return {p.trial, shared_end, p.end < slice.end ? p.end - halo : p.end};
}

std::vector<Piece> Layout::extent(Index first, Index last) const {
  if (first < 0 || last < first || last > chunks()) throw std::out_of_range("no such chunks");
  std::vector<Piece> joined;
  for (Index id = starts[first]; id < starts[last]; ++id) {
    const Piece& p = pieces[id];
    if (joined.empty() || joined.back().slice != p.slice) joined.push_back(p);
    joined.back().end = p.end;
    joined.back().hi = p.hi;
  }
  return joined;
}

Index choose_chunk_rows(Index requested, Index channels, Index nx, Index halo) {
  // In doubles: 4 MB of samples and states, and 130 MB for the covariances that a smoother keeps across gaps.
  constexpr Index kSamples = Index{1} << 19;
  constexpr Index kCovariances = Index{1} << 24;
  constexpr Index kFewestRows = 2048;
  constexpr Index kMostRows = 16384;
  if (requested > 0) return requested;
  const Index rows = std::min(kSamples / (channels + nx), kCovariances / (nx * nx + 1));
  return std::max(std::clamp(rows, kFewestRows, kMostRows), 16 * halo);  // halos add an eighth at most
}

}  // namespace psidx
