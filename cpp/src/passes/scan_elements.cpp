// Phase 1 of the scan: each segment's element.
//
// Where the predictor forgets within a segment, the samples at the segment's two ends decide its element to
// rounding, and nothing else is read. A slow predictor, or a gap near an end, takes the whole segment.
#include <utility>

#include "passes/pass.hpp"
#include "passes/states.hpp"

namespace psidx {
namespace {

/// b is the state after the samples, from a start of zero. eta, if wanted, is the adjoint before them.
Element complete_element(const Predictor& p, Direction direction, In samples, bool with_eta) {
  const Index n = samples.rows;
  const std::vector<Stretch> whole{{0, n, nullptr}};
  // A recursion leaves its last input term in the spare row, which lacks only the transition.
  const auto past_the_end = [n](const Mat& rows, const Mat& transition, Direction way) -> Vec {
    const bool forward = way == Direction::forward;
    return rows.row(forward ? n + 1 : 0).transpose() + apply(transition, rows.row(forward ? n : 1));
  };
  Mat x(n + 2, p.nx);
  predict_states(p, direction, samples, whole, x.middleRows(1, n));
  Element e;
  e.b = past_the_end(x, p.F, direction);
  e.eta = Vec::Zero(p.nx);
  if (!with_eta || p.ny == 0) return e;
  Mat lambda(n + 2, p.nx);
  sweep_adjoints(p, direction, samples, whole, x.middleRows(1, n), lambda.middleRows(1, n));
  e.eta = past_the_end(lambda, p.Ft, opposite(direction));
  return e;
}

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
      std::optional<Element> e = from_ends(*track.predictor, direction, rows);
      if (!e) e = pass_.of_filler() ? across_gaps(rows) : from_filled(*track.predictor, direction, id, rows);
      segments_.all.push_back({id, shared, direction, std::move(*e)});
    }
  }

  /// Nothing if a value that it needs is missing.
  std::optional<Element> from_ends(const Predictor& p, Direction direction, const Slice& rows) {
    const auto element_of = [&](const Slice& part, bool with_eta) -> std::optional<Element> {
      Mat samples(part.length(), p.ns);
      if (!read_samples(pass_.reading, recording_, part, samples)) return std::nullopt;
      return complete_element(p, direction, samples, with_eta);
    };
    if (rows.length() <= 2 * p.memory) return element_of(rows, true);
    Slice entry{rows.trial, rows.begin, rows.begin + p.memory};
    Slice exit{rows.trial, rows.end - p.memory, rows.end};
    if (direction == Direction::backward) std::swap(entry, exit);
    std::optional<Element> e = element_of(exit, false);
    if (!e || pass_.recursions.given != Given::all) return e;  // a causal estimate needs no adjoint
    const std::optional<Element> early = element_of(entry, true);
    if (!early) return std::nullopt;
    e->eta = early->eta;
    return e;
  }

  Element across_gaps(const Slice& rows) {
    Mat samples(rows.length(), pass_.reading.ns());
    read_samples(pass_.reading, recording_, rows, samples);
    if (!filter_) filter_.emplace(*pass_.recursions.filler.predictor);
    return filter_->summarise(samples);
  }

  Element from_filled(const Predictor& p, Direction direction, Index id, const Slice& rows) {
    if (std::exchange(filled_piece_, id) != id) {
      chunk_.read_pieces(id, id + 1);
      states_.fill();
    }
    const Index at = rows.begin - layout_.pieces[id].lo;
    return complete_element(p, direction, chunk_.y_and_u().middleRows(at, rows.length()), true);
  }

  const ScanPass& pass_;
  const Layout& layout_;
  const Recording& recording_;
  Chunk chunk_;
  ChunkStates states_;
  Index filled_piece_ = -1;  // the one that the chunk holds
  std::optional<GapFilter> filter_;
  Segments segments_;
};

}  // namespace

WorkerPtr make_worker(const ScanPass& pass, const Assignment& assignment) {
  return std::make_unique<ScanWorker>(pass, assignment.recording);
}

}  // namespace psidx
