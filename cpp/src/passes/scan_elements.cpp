// Phase 1 of the scan: each segment's element.
//
// Where the predictor forgets within a segment, the samples at the segment's two ends decide its element to
// rounding, and nothing else is read. A slow predictor takes the whole segment.
#include <algorithm>

#include "passes/pass.hpp"
#include "passes/states.hpp"

namespace psidx {
namespace {

class ScanWorker : public Worker {
 public:
  ScanWorker(const ScanPass& pass, const Recording& recording)
      : pass_(pass),
        layout_(pass.reading.layout),
        recording_(recording),
        chunk_(pass.reading, recording),
        states_(pass.recursions, pass.reading, chunk_) {}

  void take(Index chunk) override {
    const Recursions& r = pass_.recursions;
    for (Index id = layout_.starts[chunk]; id < layout_.starts[chunk + 1]; ++id) {
      const Piece& piece = layout_.pieces[id];
      const bool whole_trial = piece.end - piece.begin == layout_.slices[piece.slice].length();
      if (whole_trial && !r.estimates_initial_states()) continue;
      if (pass_.of_filler()) {
        summarise(id, r.filler, Direction::forward);
        continue;
      }
      if (r.forward && !r.forward.scanned) summarise(id, r.forward, Direction::forward);
      if (r.backward && !r.backward.scanned) summarise(id, r.backward, Direction::backward);
    }
  }

  Summary finish() override { return std::move(segments_); }

 private:
  void summarise(Index id, const Track& track, Direction direction) {
    for (bool shared : {true, false}) {
      const Slice rows = layout_.segment(id, shared);
      if (rows.length() == 0) continue;
      std::optional<Element> e = from_ends(*track.predictor, direction, id, rows);
      if (!e && pass_.of_filler()) e = across_gaps(rows);
      if (!e) {
        fill_piece(id);
        e = from_ends(*track.predictor, direction, id, rows);
      }
      segments_.all.push_back({id, shared, direction, std::move(*e)});
    }
  }

  /// Nothing if a value that it needs is missing, and is not quick to fill.
  std::optional<Element> from_ends(const Predictor& p, Direction direction, Index id, const Slice& rows) {
    const auto element_of = [&](const Slice& part, bool with_eta) -> std::optional<Element> {
      Mat samples(part.length(), p.ns);
      if (filled_piece_ == id)
        samples = chunk_.y_and_u().middleRows(part.begin - layout_.pieces[id].lo, part.length());
      else if (!read_samples(pass_.reading, recording_, part, samples) && !fill_lasting(id, part, samples))
        return std::nullopt;
      return summarise_steady(p, direction, samples, with_eta && p.ny > 0);
    };
    const bool adjoints = pass_.with_adjoints();
    if (rows.length() <= (adjoints ? 2 : 1) * p.memory) return element_of(rows, true);
    Slice entry{rows.trial, rows.begin, rows.begin + p.memory};
    Slice exit{rows.trial, rows.end - p.memory, rows.end};
    if (direction == Direction::backward) std::swap(entry, exit);
    std::optional<Element> e = element_of(exit, false);
    if (!e || !adjoints) return e;
    const std::optional<Element> early = element_of(entry, true);
    if (!early) return std::nullopt;
    e->eta = early->eta;
    return e;
  }

  Mat read(const Slice& rows) const {
    Mat samples(rows.length(), pass_.reading.ns());
    read_samples(pass_.reading, recording_, rows, samples);
    return samples;
  }

  GapSmoother& smoother() {
    if (!smoother_) smoother_.emplace(*pass_.recursions.filler.predictor);
    return *smoother_;
  }

  /// Missing values make the filter forget more slowly, so the ends are made longer until it does.
  Element across_gaps(const Slice& rows) {
    GapFilter& filter = smoother().filter;
    const Predictor& p = filter.predictor;
    for (Index reach = 3 * p.memory / 2 + 1; 3 * reach < rows.length(); reach *= 2) {
      Element e = filter.summarise(read({rows.trial, rows.end - reach, rows.end}));
      if (!p.forgets(e.Ft)) continue;
      e.Ft.setZero();
      if (!pass_.with_adjoints()) return e;
      const Element early = filter.summarise(read({rows.trial, rows.begin, rows.begin + reach}));
      if (!p.forgets(early.Ft)) continue;
      e.J = early.J;
      e.eta = early.eta;
      return e;
    }
    return filter.summarise(read(rows));
  }

  /// Where one pattern of holes lasts, the rows within its memory of `part` are enough to fill that.
  bool fill_lasting(Index id, const Slice& part, Mat& samples) {
    if (pass_.of_filler()) return false;
    const Piece& piece = layout_.pieces[id];
    GapSmoother& s = smoother();
    const LastingPattern* pattern = s.filter.find_lasting(samples);
    if (!pattern) return false;
    const Slice around{part.trial, std::max(piece.lo, part.begin - pattern->loop.memory),
                       std::min(piece.hi, part.end + pattern->loop.memory)};
    if (8 * around.length() > piece.hi - piece.lo) return false;
    Mat rows = read(around);
    if (!s.filter.find_lasting(rows)) return false;
    Boundary boundary = pass_.recursions.filler.boundary_of(id, piece);
    if (around.begin > piece.lo) boundary = {{}, pattern->P, boundary.r, {}};
    if (around.end < piece.hi) boundary.r.resize(0);
    const Index nx = pattern->P.rows();
    Mat states(rows.rows() + 2, 2 * nx);
    s.fill(rows, boundary, states.block(1, 0, rows.rows(), nx), states.block(1, nx, rows.rows(), nx));
    samples = rows.middleRows(part.begin - around.begin, part.length());
    return true;
  }

  void fill_piece(Index id) {
    chunk_.read_pieces(id, id + 1);
    states_.fill();
    filled_piece_ = id;
  }

  const ScanPass& pass_;
  const Layout& layout_;
  const Recording& recording_;
  Chunk chunk_;
  ChunkStates states_;
  Index filled_piece_ = -1;  // the one that the chunk holds
  std::optional<GapSmoother> smoother_;
  Segments segments_;
};

}  // namespace

WorkerPtr make_worker(const ScanPass& pass, const Assignment& assignment) {
  return std::make_unique<ScanWorker>(pass, assignment.recording);
}

}  // namespace psidx
