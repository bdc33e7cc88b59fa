// Phase 2 of the scan: from the segments' elements, the state and the adjoint at every cut.
#include "passes/scan.hpp"

#include <algorithm>

#include "linalg/triangular.hpp"
#include "steps/error_bars.hpp"
#include "steps/smoother.hpp"

namespace psidx {
namespace {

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
    for (Index k = 0; k < n; ++k) {
      poll(k);
      const Element& e = element(*chain[k]);
      kalman.update(e);
      cuts[k].x = kalman.x;
      if (!kalman.certain) {
        cuts[k].P = kalman.P;
        covariances[k].record(kalman, e);
      }
      if (!unknown.forgotten) cuts[k].U = unknown.U;
      unknown.advance(kalman, e);
      kalman.predict(e);
    }
    Adjoint adjoint{Vec::Zero(nx), with_N ? Mat(Mat::Zero(nx, nx)) : Mat()};
    for (Index k = n - 1; k >= 0; --k) {
      poll(k);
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

Track scanned(Track track, Direction direction, const ScanPass& pass, const Segments& segments) {
  Joiner joiner(pass.reading.layout, *track.predictor);
  const Recursions& r = pass.recursions;
  const bool with_N = r.errors && r.given == Given::all;
  for (const auto& [slice, chain] : chains_of(segments, pass.reading.layout, direction)) {
    Boundary start = track.start_of(slice);
    // Given the whole trial, all else is linear in the initial state, so its expectation can stand for it.
    // Carrying its covariance through the smoother instead would square the condition number.
    if (r.given == Given::all && !r.errors && track.estimates_initial_state())
      start = {joiner.expected_start(chain), {}, {}, {}};
    const std::vector<Boundary> cuts = joiner.smooth(chain, start, with_N);
    // A piece is its own segment, with the shared ones on either side.
    const Index n = size_of(chain);
    for (Index k = 0; k < n; ++k) {
      if (chain[k]->shared) continue;
      const Boundary& entry = cuts[k > 0 && chain[k - 1]->shared ? k - 1 : k];
      const Boundary& exit = cuts[k + 1 < n && chain[k + 1]->shared ? k + 2 : k + 1];
      track.boundaries[chain[k]->piece] = {entry.x, entry.P, exit.r, exit.N, entry.U};
    }
  }
  track.scanned = true;
  return track;
}

}  // namespace

Recursions join_segments(const ScanPass& pass, const Segments& segments) {
  Recursions r = pass.recursions;
  if (pass.of_filler()) {
    r.filler = scanned(r.filler, Direction::forward, pass, segments);
    // If the filler met no gap, a forward track of the same predictor would find the same.
    const bool gaps = std::any_of(segments.all.begin(), segments.all.end(),
                                  [](const Segment& s) { return s.element.Ft.size() > 0; });
    if (!gaps && r.forward.predictor == r.filler.predictor) r.forward = r.filler;
    return r;
  }
  if (r.forward && !r.forward.scanned) r.forward = scanned(r.forward, Direction::forward, pass, segments);
  if (r.backward && !r.backward.scanned)
    r.backward = scanned(r.backward, Direction::backward, pass, segments);
  return r;
}

}  // namespace psidx
