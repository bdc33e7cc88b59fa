// From what each segment does to a recursion, the recursion's values at every cut.
#include <algorithm>

#include "interrupt.hpp"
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

/// `chain` is one trial's segments in the order that the recursion meets them.
void scan_trial(const Layout& layout, const std::vector<const Segment*>& chain, bool covariance,
                CompleteElements& complete, Track& track) {
  const Index n = size_of(chain), nx = track.model->nx;
  const auto element = [&](Index k) -> const Element& {
    const Segment& s = *chain[k];
    const auto [begin, end] = layout.segment(s.piece, s.part);
    return s.element.Ft.size() ? s.element : complete.of(end - begin, s.element);
  };
  std::vector<Ends> cuts(n + 1);  // cut k is before segment k
  std::vector<Mat> updated(n);
  Belief belief(*track.model);
  belief.reset(track.at(-1, layout.pieces[chain[0]->piece]).x, {});
  for (Index k = 0; k < n; ++k) {
    if (k % 64 == 63) checkpoint();
    const Element& e = element(k);
    belief.observe(e);
    cuts[k].x = belief.x;
    if (!belief.certain) cuts[k].P = belief.P, updated[k] = belief.updated_P;
    belief.advance(e);
  }
  Hindsight later{Vec::Zero(nx), covariance ? Mat(Mat::Zero(nx, nx)) : Mat()};
  for (Index k = n - 1; k >= 0; --k) {
    if (k % 64 == 63) checkpoint();
    later.retreat(element(k), cuts[k].x, updated[k].size() ? &updated[k] : nullptr);
    cuts[k].r = later.r, cuts[k].N = later.N;
  }
  // A piece is its own segment, with the shared ones on either side.
  for (Index k = 0; k < n; ++k) {
    if (chain[k]->part == 0) continue;
    const Ends& entry = cuts[k > 0 && chain[k - 1]->part == 0 ? k - 1 : k];
    const Ends& exit = cuts[k + 1 < n && chain[k + 1]->part == 0 ? k + 2 : k + 1];
    track.ends[chain[k]->piece] = {entry.x, exit.r, entry.P, exit.N};
  }
}

void scan(const Layout& layout, const Summary& survey, bool backward, bool covariance, Track& track) {
  std::vector<const Segment*> all, chain;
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
    scan_trial(layout, chain, covariance, complete, track);
    chain.clear();
  }
  track.surveyed = true;
}

}  // namespace

void absorb(Pass& pass, const Summary& survey) {
  if (pass.ready()) return;
  if (pass.filler.model && !pass.filler.surveyed) {
    scan(pass.layout, survey, false, pass.covariance, pass.filler);
    const bool gaps = std::any_of(survey.segments.begin(), survey.segments.end(),
                                  [](const Segment& s) { return s.element.Ft.size() > 0; });
    if (!gaps && pass.forward.model == pass.filler.model) pass.forward = pass.filler;
    return;
  }
  if (pass.forward.model && !pass.forward.surveyed) scan(pass.layout, survey, false, false, pass.forward);
  if (pass.backward.model && !pass.backward.surveyed) scan(pass.layout, survey, true, false, pass.backward);
}

}  // namespace psidx
