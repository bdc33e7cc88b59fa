// From what each segment does to a recursion, the recursion's values at every cut.
#include <algorithm>

#include "base/interrupt.hpp"
#include "linalg/triangular.hpp"
#include "passes/pass.hpp"

namespace psidx {
namespace {

/// The elements of complete stretches, which but for b and eta depend only on their length.
class CompleteElements {
 public:
  explicit CompleteElements(const Recursion& recursion) : recursion_(recursion) {}

  const Element& of(Index length, const Element& data) {
    const auto [found, fresh] = known_.try_emplace(std::min(length, recursion_.memory));
    Element& e = found->second;
    if (fresh) build(length, e);
    e.b = data.b, e.eta = data.eta;
    return e;
  }

 private:
  void build(Index length, Element& e) const {
    const Index nx = recursion_.nx;
    if (length >= recursion_.memory) {
      e.Ft = Mat::Zero(nx, nx), e.J = recursion_.J_total;
      return;
    }
    e.Ft = Mat::Identity(nx, nx), e.J = Mat::Zero(nx, nx);
    for (Mat Ft = recursion_.Ft, J = recursion_.J; length > 0; length /= 2) {
      if (length % 2) e.J += sandwich(e.Ft, J), e.Ft = mul(e.Ft, Ft);
      J += sandwich(Ft, J), Ft = mul(Ft, Ft);
    }
  }

  const Recursion& recursion_;
  std::map<Index, Element> known_;
};

/// One trial's segments, in the order that the recursion meets them.
using Chain = std::vector<const Segment*>;

/// The values at every cut, where cut k is before segment k.
std::vector<Ends> sweep(const Layout& layout, const Chain& chain, const Recursion& model, const Ends& start,
                        bool covariance, CompleteElements& complete) {
  const Index n = size_of(chain), nx = model.nx;
  const auto element = [&](Index k) -> const Element& {
    const Segment& s = *chain[k];
    const auto [begin, end] = layout.segment(s.piece, s.part);
    return s.element.Ft.size() ? s.element : complete.of(end - begin, s.element);
  };
  std::vector<Ends> cuts(n + 1);
  std::vector<Uncertainty> kept(n);
  Belief belief(model);
  belief.reset(start.x, start.P);
  for (Index k = 0; k < n; ++k) {
    if (k % 64 == 63) checkpoint();
    const Element& e = element(k);
    belief.observe(e);
    cuts[k].x = belief.x;
    if (!belief.certain) cuts[k].P = belief.P, belief.keep(e, kept[k]);
    belief.advance(e);
  }
  Hindsight later{Vec::Zero(nx), covariance ? Mat(Mat::Zero(nx, nx)) : Mat()};
  for (Index k = n - 1; k >= 0; --k) {
    if (k % 64 == 63) checkpoint();
    later.retreat(element(k), cuts[k].x, cuts[k].P.size() ? &kept[k] : nullptr);
    cuts[k].r = later.r, cuts[k].N = later.N;
  }
  return cuts;
}

/// E[x] for a prior of zero mean and covariance P0, and the likelihood exp(r' x - x' N x / 2).
Vec expected_start(const Mat& P0, const Ends& evidence) {
  const Mat root = pivoted_cholesky(P0).rows;
  Mat information = sandwich(root, evidence.N);
  information.diagonal().array() += 1;
  return mul(root.transpose(), solve_semidefinite(information, mul(root, evidence.r)));
}

void scan_trial(const Pass& pass, const Chain& chain, CompleteElements& complete, Track& track) {
  const Index n = size_of(chain);
  Ends start = track.at(-1, pass.layout.pieces[chain[0]->piece]);
  // Given the whole trial, all else is linear in the start, so its expectation can stand for it. Carrying its
  // covariance through the smoother instead would square the condition number.
  if (pass.steps == 0 && track.open_start())
    start = {
        expected_start(start.P, sweep(pass.layout, chain, *track.model, {}, true, complete)[0]), {}, {}, {}};
  const std::vector<Ends> cuts =
      sweep(pass.layout, chain, *track.model, start, &track == &pass.filler && pass.covariance, complete);
  // A piece is its own segment, with the shared ones on either side.
  for (Index k = 0; k < n; ++k) {
    if (chain[k]->part == 0) continue;
    const Ends& entry = cuts[k > 0 && chain[k - 1]->part == 0 ? k - 1 : k];
    const Ends& exit = cuts[k + 1 < n && chain[k + 1]->part == 0 ? k + 2 : k + 1];
    track.ends[chain[k]->piece] = {entry.x, exit.r, entry.P, exit.N};
  }
}

void scan(const Pass& pass, const Summary& survey, Track& track) {
  const Layout& layout = pass.layout;
  const bool backward = &track == &pass.backward;
  Chain all, chain;
  for (const Segment& s : survey.segments)
    if (s.backward == backward) all.push_back(&s);
  std::sort(all.begin(), all.end(), [](const Segment* a, const Segment* b) {
    return std::make_pair(a->piece, a->part) < std::make_pair(b->piece, b->part);
  });
  if (backward) std::reverse(all.begin(), all.end());
  CompleteElements complete(*track.model);
  for (std::size_t k = 0; k < all.size(); ++k) {
    chain.push_back(all[k]);
    if (k + 1 < all.size() && layout.pieces[all[k + 1]->piece].trial == layout.pieces[all[k]->piece].trial)
      continue;
    scan_trial(pass, chain, complete, track);
    chain.clear();
  }
  track.surveyed = true;
}

}  // namespace

void absorb(Pass& pass, const Summary& survey) {
  if (pass.ready()) return;
  if (pass.filler.model && !pass.filler.surveyed) {
    scan(pass, survey, pass.filler);
    const bool gaps = std::any_of(survey.segments.begin(), survey.segments.end(),
                                  [](const Segment& s) { return s.element.Ft.size() > 0; });
    if (!gaps && pass.forward.model == pass.filler.model) pass.forward = pass.filler;
    return;
  }
  if (pass.forward.model && !pass.forward.surveyed) scan(pass, survey, pass.forward);
  if (pass.backward.model && !pass.backward.surveyed) scan(pass, survey, pass.backward);
}

}  // namespace psidx
