#include "passes/scan.hpp"

#include <algorithm>

#include "base/interrupt.hpp"
#include "kalman/errors.hpp"
#include "linalg/triangular.hpp"

namespace psidx {
namespace {

using Scanned = std::pair<Trajectory Recursions::*, Direction>;

/// Those that the next scan is for.
std::vector<Scanned> awaiting_scan(const Request& request) {
  const Recursions& r = request.recursions;
  if (r.awaits_scan(r.imputation, request.reading.layout))
    return {{&Recursions::imputation, Direction::forward}};
  std::vector<Scanned> found;
  for (const Scanned& s :
       {Scanned(&Recursions::forward, Direction::forward), {&Recursions::backward, Direction::backward}})
    if (r.awaits_scan(r.*s.first, request.reading.layout)) found.push_back(s);
  return found;
}

/// Where the predictor forgets within a segment, the samples at the segment's two ends decide its element to
/// rounding, and nothing else is read. A slow predictor takes the whole segment.
class ScanWorker : public Worker {
 public:
  ScanWorker(const ScanRequest& request, const Recording& recording)
      : request_(request),
        layout_(request.reading.layout),
        recording_(recording),
        chunk_(request.reading, recording),
        states_(request.recursions, request.reading, chunk_),
        scanned_(awaiting_scan(request)),
        of_imputation_(!scanned_.empty() && scanned_[0].first == &Recursions::imputation) {}

  void add_chunk(Index chunk) override {
    const Recursions& r = request_.recursions;
    for (Index id = layout_.starts[chunk]; id < layout_.starts[chunk + 1]; ++id)
      if (r.needs_boundary(layout_, layout_.pieces[id]))
        for (const auto& [trajectory, direction] : scanned_) summarise(id, r.*trajectory, direction);
  }

  ResultPtr finish() override { return as_result(std::move(segments_)); }

 private:
  /// The adjoints need the start of each segment too, where the states need only its end.
  [[nodiscard]] bool with_adjoints() const {
    return request_.recursions.needs_adjoint(request_.recursions.*scanned_[0].first);
  }

  void summarise(Index id, const Trajectory& trajectory, Direction direction) {
    for (bool shared : {true, false}) {
      const Slice rows = layout_.segment(id, shared);
      if (rows.length() == 0) continue;
      std::optional<Element> e = from_ends(*trajectory.predictor, direction, id, rows);
      if (!e && of_imputation_) e = across_gaps(rows);
      if (!e) {
        impute_piece(id);
        e = from_ends(*trajectory.predictor, direction, id, rows);
      }
      segments_.all.push_back({id, shared, direction, std::move(*e)});
      if (direction == Direction::forward || request_.recursions.backward_start.size() == 0 ||
          rows.end < layout_.slices[layout_.pieces[id].slice].end)
        continue;
      const Slice last{rows.trial, rows.end - 1, rows.end};
      if (!samples_of(id, last)) impute_piece(id);
      segments_.all.back().last_sample = samples_of(id, last)->transpose();
    }
  }

  /// Nothing if a value is missing, and is not quick to fill.
  std::optional<Mat> samples_of(Index id, const Slice& part) {
    if (imputed_piece_ == id)
      return chunk_.y_and_u().middleRows(part.begin - layout_.pieces[id].lo, part.length());
    Mat samples(part.length(), request_.reading.ns());
    if (read_samples(request_.reading, recording_, part, samples) || impute_steady(id, part, samples))
      return samples;
    return std::nullopt;
  }

  /// Nothing if samples_of() gives nothing.
  std::optional<Element> from_ends(const Predictor& p, Direction direction, Index id, const Slice& rows) {
    const auto element_of = [&](const Slice& part, bool with_eta) -> std::optional<Element> {
      const std::optional<Mat> samples = samples_of(id, part);
      if (!samples) return std::nullopt;
      std::optional<BlockedRun>& run = runs_[direction == Direction::forward][with_eta];
      const Index stretch = std::min({p.memory, layout_.longest, layout_.samples / size_of(layout_.pieces)});
      if (!run)
        run.emplace(BlockLoop(p, with_eta && p.ny > 0, {}), direction, stretch * size_of(layout_.pieces),
                    stretch);
      return (*run)(*samples);
    };
    const bool adjoints = with_adjoints();
    if (rows.length() <= (adjoints ? 2 : 1) * p.memory)
      return element_of(rows, adjoints || of_imputation_);  // a gap before it needs eta too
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
    Mat samples(rows.length(), request_.reading.ns());
    read_samples(request_.reading, recording_, rows, samples);
    return samples;
  }

  /// Missing values make the filter forget more slowly, so the ends are made longer until it does.
  Element across_gaps(const Slice& rows) {
    GapFilter& filter = states_.smoother().filter;
    const Predictor& p = filter.predictor;
    for (Index reach = 3 * p.memory / 2 + 1; 3 * reach < rows.length(); reach *= 2) {
      Element e = filter.summarise(read({rows.trial, rows.end - reach, rows.end}));
      if (!p.forgets(e.Ft)) continue;
      e.Ft.setZero();
      if (!with_adjoints()) return e;
      const Element early = filter.summarise(read({rows.trial, rows.begin, rows.begin + reach}));
      if (!p.forgets(early.Ft)) continue;
      e.J = early.J;
      e.eta = early.eta;
      return e;
    }
    return filter.summarise(read(rows));
  }

  /// Where the same channels are missing throughout, the rows within its memory of `part` are enough to fill
  /// that.
  bool impute_steady(Index id, const Slice& part, Mat& samples) {
    if (of_imputation_) return false;
    const Piece& piece = layout_.pieces[id];
    GapSmoother& s = states_.smoother();
    const SteadyFilter* pattern = s.filter.settle(samples);
    if (!pattern) return false;
    const Slice with_halo{part.trial, std::max(piece.lo, part.begin - pattern->loop.memory),
                          std::min(piece.hi, part.end + pattern->loop.memory)};
    if (4 * with_halo.length() > piece.hi - piece.lo) return false;  // a piece has four such parts
    Mat rows = read(with_halo);
    if (!s.filter.settle(rows)) return false;
    Boundary boundary = request_.recursions.imputation.boundary_of(layout_, id);
    if (with_halo.begin > piece.lo) boundary = {{}, pattern->P, boundary.r, {}};
    if (with_halo.end < piece.hi) boundary.r.resize(0);
    s.impute(rows, boundary);
    samples = rows.middleRows(part.begin - with_halo.begin, part.length());
    return true;
  }

  void impute_piece(Index id) {
    chunk_.read_pieces(id, id + 1);
    states_.impute(false);
    imputed_piece_ = id;
  }

  const ScanRequest& request_;
  const Layout& layout_;
  const Recording& recording_;
  Chunk chunk_;
  ChunkStates states_;
  std::vector<Scanned> scanned_;
  bool of_imputation_;
  Index imputed_piece_ = -1;              // the one that the chunk holds
  std::optional<BlockedRun> runs_[2][2];  // by direction, and by whether they give the adjoint
  Segments segments_;
};

/// One trial's segments, in the order that the predictor meets them.
using Chain = std::vector<const Segment*>;

class Joiner {
 public:
  Joiner(const Layout& layout, const Predictor& predictor) : layout_(layout), predictor_(predictor) {}

  /// The filter's state and the smoother's adjoint at each cut, where cut k is before segment k.
  std::vector<Boundary> smooth(const Chain& chain, const Boundary& start, bool with_N) {
    const Index n = size_of(chain);
    const Index nx = predictor_.nx;
    std::vector<Boundary> cuts(n + 1);
    std::vector<FilterCovariances> covariances(n);
    KalmanFilter kalman(predictor_);
    kalman.reset(start.x, start.P);
    StartError unknown(predictor_);
    unknown.reset(start.U);
    const auto step = [&](Index k, const Element& e) {
      cuts[k].x = kalman.x;
      if (!kalman.certain) {
        cuts[k].P = kalman.P;
        covariances[k].record(kalman, e);
      }
      if (!unknown.forgotten) cuts[k].U = unknown.U;
      unknown.advance(kalman, e);
    };
    kalman.run(n, [&](Index k) -> const Element& { return element(*chain[k]); }, step, nullptr);
    cuts[n].x = kalman.x;
    smoothed_x.resize(n);
    Adjoint adjoint{Vec::Zero(nx), with_N ? zeros(nx, nx) : Mat()};
    for (Index k = n - 1; k >= 0; --k) {
      poll(k);
      smoothed_x[k] =
          adjoint.step_back(element(*chain[k]), cuts[k].x, cuts[k].P.size() ? &covariances[k] : nullptr);
      cuts[k].r = adjoint.r;
      cuts[k].N = adjoint.N;
    }
    return cuts;
  }

  /// E[x[0]] given the whole trial, for the prior N(0, P0) and the likelihood exp(r' x - x' N x / 2).
  Vec expected_start(const Chain& chain) {
    const Boundary likelihood = smooth(chain, {}, true)[0];
    const Mat root = pivoted_cholesky(predictor_.P0).rows;
    Mat information = sandwich(root, likelihood.N);
    information.diagonal().array() += 1;
    return mul(root.transpose(), solve_semidefinite(information, mul(root, likelihood.r)));
  }

  std::vector<Vec> smoothed_x;  // at each cut but the last, given all of the last chain

 private:
  /// It is valid until the next call.
  const Element& element(const Segment& s) {
    if (s.element.Ft.size()) return s.element;
    const Index length = std::min(layout_.segment(s.piece, s.shared).length(), predictor_.memory);
    Element& e = complete_[length];
    if (e.Ft.size() == 0) e = complete_element(length);
    e.b = s.element.b;
    e.eta = s.element.eta;
    return e;
  }

  /// F^length, and J + F' J F + .. to that many terms, by doubling.
  [[nodiscard]] Element complete_element(Index length) const {
    const Index nx = predictor_.nx;
    if (length == predictor_.memory) return {Mat::Zero(nx, nx), predictor_.J_total, {}, {}, {}};
    Element e{Mat::Identity(nx, nx), Mat::Zero(nx, nx), {}, {}, {}};
    for (Mat Ft = predictor_.Ft, J = predictor_.J; length > 0; length /= 2) {
      if (length % 2) {
        e.J += sandwich(e.Ft, J);
        e.Ft = mul(e.Ft, Ft);
      }
      J += sandwich(Ft, J);
      Ft = mul(Ft, Ft);
    }
    return e;
  }

  const Layout& layout_;
  const Predictor& predictor_;
  std::map<Index, Element> complete_;  // by length
};

/// By slice.
std::map<Index, Chain> chains_of(const Segments& segments, const Layout& layout, Direction direction) {
  Chain all;
  for (const Segment& s : segments.all)
    if (s.direction == direction) all.push_back(&s);
  std::sort(all.begin(), all.end(), [](const Segment* a, const Segment* b) {
    return std::make_pair(a->piece, !a->shared) < std::make_pair(b->piece, !b->shared);
  });
  if (direction == Direction::backward) std::reverse(all.begin(), all.end());
  std::map<Index, Chain> chains;
  for (const Segment* s : all) chains[layout.pieces[s->piece].slice].push_back(s);
  return chains;
}

void set_boundaries(Trajectory& trajectory, Direction direction, Request& request, const Segments& segments) {
  Joiner joiner(request.reading.layout, *trajectory.predictor);
  Recursions& r = request.recursions;
  const bool with_N = r.errors && r.given == Given::all;
  for (const auto& [slice, chain] : chains_of(segments, request.reading.layout, direction)) {
    Boundary start = trajectory.start_of(slice);
    // Given the whole trial, all else is linear in the initial state, so its expectation can stand for it.
    // Carrying its covariance through the smoother instead would square the condition number.
    if (r.given == Given::all && !r.errors && trajectory.estimates_initial_state())
      start = {joiner.expected_start(chain), {}, {}, {}};
    if (direction == Direction::backward && r.backward_start.size())
      start.x = r.start_of_backward(r.forward.boundary_of(request.reading.layout, chain[0]->piece).last_x,
                                    chain[0]->last_sample);
    const std::vector<Boundary> cuts = joiner.smooth(chain, start, with_N);
    // A piece is its own segment, with the shared ones on either side.
    const Index n = size_of(chain);
    for (Index k = 0; k < n; ++k) {
      if (chain[k]->shared) continue;
      const Index first = k > 0 && chain[k - 1]->shared ? k - 1 : k;
      const Boundary &entry = cuts[first], &exit = cuts[k + 1 < n && chain[k + 1]->shared ? k + 2 : k + 1];
      const Place place = request.reading.layout.place(chain[k]->piece);
      trajectory.boundaries[place] = {entry.x,  entry.P, exit.r, exit.N, entry.U, r.needs_adjoint(trajectory),
                                      cuts[n].x};
      // On the y that it imputes, a predictor's states are its smoother's.
      if (&trajectory == &r.imputation && r.forward.predictor == trajectory.predictor)
        r.forward.boundaries[place] = {joiner.smoothed_x[first], {}, exit.r, {}, {}, true, cuts[n].x};
    }
  }
}

}  // namespace

WorkerPtr ScanRequest::worker(const Assignment& assignment) const {
  return std::make_unique<ScanWorker>(*this, assignment.recording);
}

void join_segments(Request& request, const Segments& segments) {
  for (const auto& [trajectory, direction] : awaiting_scan(request))
    set_boundaries(request.recursions.*trajectory, direction, request, segments);
}

}  // namespace psidx
