// What each segment of a trial does to a recursion.
//
// Where the predictor forgets within a segment, the segment's two edges decide that to rounding, and nothing
// else is read. A slow predictor, or a gap in an edge, takes the whole segment.
#include "passes/workers.hpp"

namespace psidx {
namespace {

/// b and eta of complete samples.
Element complete_element(const Recursion& r, bool reversed, In samples, bool with_eta) {
  const Index n = samples.rows, nx = r.nx;
  Mat x(n + 2, nx), lambda(n + 2, nx);
  const std::vector<Stretch> whole{{0, n, nullptr, nullptr}};
  const auto one_more = [n](const Mat& rows, const Mat& transition, bool upward) -> Vec {
    return rows.row(upward ? 0 : n + 1).transpose() + apply(transition, rows.row(upward ? 1 : n));
  };
  Element e;
  run_states(r, reversed, samples, whole, x.middleRows(1, n));
  e.b = one_more(x, r.F, reversed);
  e.eta = Vec::Zero(nx);
  if (!with_eta) return e;
  run_adjoints(r, reversed, samples, whole, x.middleRows(1, n), lambda.middleRows(1, n));
  e.eta = one_more(lambda, r.Ft, !reversed);
  return e;
}

class SurveyWorker : public Worker {
 public:
  using Worker::Worker;

  void take(Index chunk) override {
    for (Index id = pass_.layout.starts[chunk]; id < pass_.layout.starts[chunk + 1]; ++id) {
      const Piece& piece = pass_.layout.pieces[id];
      if (piece.end - piece.begin == pass_.layout.lengths[piece.trial] && !pass_.estimates_starts()) continue;
      filled_ = false;
      if (pass_.filler.model && !pass_.filler.surveyed) {
        survey(id, pass_.filler);
        continue;
      }
      for (const Track* track : {&pass_.forward, &pass_.backward})
        if (track->model && !track->surveyed) survey(id, *track);
    }
  }

 private:
  void survey(Index id, const Track& track) {
    const bool backward = &track == &pass_.backward;
    for (Index part : {0, 1}) {
      const auto [begin, end] = pass_.layout.segment(id, part);
      if (begin == end) continue;
      std::optional<Element> e =
          from_edges(*track.model, backward, pass_.layout.pieces[id].trial, begin, end);
      if (!e) e = &track == &pass_.filler ? across_gaps(id, begin, end) : from_filled(id, track, begin, end);
      summary_.segments.push_back({id, part, backward, std::move(*e)});
    }
  }

  std::optional<Element> from_edges(const Recursion& r, bool backward, Index trial, Index begin, Index end) {
    const auto over = [&](Index from, Index to, bool with_eta) -> std::optional<Element> {
      Mat samples(to - from, r.ns);
      if (!read_samples(pass_, recording_, trial, from, to, samples)) return std::nullopt;
      return complete_element(r, backward, samples, with_eta);
    };
    if (end - begin <= 2 * r.memory) return over(begin, end, true);
    const Index entry = backward ? end - r.memory : begin, exit = backward ? begin : end - r.memory;
    std::optional<Element> e = over(exit, exit + r.memory, false);
    if (!e || pass_.steps > 0) return e;  // a causal estimate needs no adjoint
    const std::optional<Element> early = over(entry, entry + r.memory, true);
    if (!early) return std::nullopt;
    e->eta = early->eta;
    return e;
  }

  Element across_gaps(Index id, Index begin, Index end) {
    Mat samples(end - begin, pass_.ns());
    read_samples(pass_, recording_, pass_.layout.pieces[id].trial, begin, end, samples);
    if (!gap_filter_) gap_filter_.emplace(*pass_.filler.model);
    return gap_filter_->summarise(samples);
  }

  Element from_filled(Index id, const Track& track, Index begin, Index end) {
    if (!filled_) chunk_.read(id, id + 1), chunk_.fill();
    filled_ = true;
    return complete_element(
        *track.model, &track == &pass_.backward,
        chunk_.samples().block(begin - pass_.layout.pieces[id].lo, 0, end - begin, pass_.ns()), true);
  }

  bool filled_ = false;
  std::optional<GapFilter> gap_filter_;
};

}  // namespace

WorkerPtr survey_worker(const Pass& pass, const Recording& recording) {
  return std::make_unique<SurveyWorker>(pass, recording);
}

}  // namespace psidx
