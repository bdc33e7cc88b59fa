#include "passes/recursions.hpp"

namespace psidx {

Boundary Track::start_of(Index slice) const {
  Boundary start;
  if (x0.rows() > 0) start.x = x0.row(x0.rows() > 1 ? slice : 0);
  if (estimates_initial_state()) start.P = predictor->P0;
  start.U = U0;
  return start;
}

Boundary Track::boundary_of(Index id, const Piece& piece) const {
  const auto found = boundaries.find(id);
  return found != boundaries.end() ? found->second : start_of(piece.slice);
}

Recursions Recursions::causal(Track track, Given given, Index steps) {
  Recursions out;
  out.given = given;
  out.filler = std::move(track);
  out.steps = steps;
  return out;
}

Index Recursions::state_width() const {
  if (given != Given::all) return filler.nx();
  return (adjoints ? 2 : 1) * (forward.nx() + backward.nx());
}

Index Recursions::scans_needed(const Layout& layout) const {
  if (!layout.split && !estimates_initial_states()) return 0;
  const auto waits = [](const Track& track) { return track && !track.scanned; };
  return Index(waits(filler)) + Index(waits(forward) || waits(backward));
}

}  // namespace psidx
