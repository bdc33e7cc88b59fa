#include "passes/pass.hpp"

#include "io/archive.hpp"
#include "linalg/triangular.hpp"

namespace psidx {
namespace {

template <class Dense>
void add_or_take(Dense& total, Dense& part) {
  if (total.size() == 0)
    total = std::move(part);
  else if (part.size())
    total += part;
}

}  // namespace

Ends Track::at(Index id, const Piece& piece) const {
  if (const auto found = ends.find(id); found != ends.end()) return found->second;
  Ends start;
  if (x0.rows() > 0) start.x = x0.row(x0.rows() > 1 ? piece.trial : 0);
  if (open_start()) start.P = model->P0;
  return start;
}

Readout filter_readout(In Cz, In Dz, In CzKf, In Cy, In Dy) {
  return {beside(CzKf, Mat(to_mat(Dz) - mul(CzKf, Dy))).transpose(),
          (to_mat(Cz) - mul(CzKf, Cy)).transpose(),
          {}};
}

Index Pass::state_width() const {
  if (steps > 0) return filler.model->nx;
  const Index nx = (forward.model ? forward.model->nx : 0) + (backward.model ? backward.model->nx : 0);
  return adjoints ? 2 * nx : nx;
}

bool Pass::ready() const {
  const auto done = [](const Track& track) { return !track.model || track.surveyed; };
  return !(layout.split || estimates_starts()) || (done(filler) && done(forward) && done(backward));
}

void Statistics::merge(const Statistics& other) {
  if (count.size() == 0) {
    *this = other;
    return;
  }
  // Chan, Golub and LeVeque's update, which loses nothing to an offset.
  for (Index j = 0; j < other.count.size(); ++j) {
    if (other.count[j] == 0) continue;
    const double share = other.count[j] / (count[j] + other.count[j]), gap = other.mean[j] - mean[j];
    squares[j] += other.squares[j] + gap * count[j] * share * gap;
    mean[j] += gap * share;
    count[j] += other.count[j];
    least[j] = std::min(least[j], other.least[j]);
    greatest[j] = std::max(greatest[j], other.greatest[j]);
    single[j] = std::max(single[j], other.single[j]);
  }
}

void Summary::merge(Summary&& other) {
  statistics.merge(other.statistics);
  add_or_take(tallies, other.tallies);
  add_or_take(products, other.products);
  if (moments.window == 0)
    moments = std::move(other.moments);
  else
    moments.merge(other.moments);
  if (factor.size() == 0)
    factor = std::move(other.factor);
  else
    qr_update_copy(factor, other.factor);
  segments.insert(segments.end(), std::make_move_iterator(other.segments.begin()),
                  std::make_move_iterator(other.segments.end()));
}

void records(Archive& archive, Ends& e) {
  archive("x", e.x), archive("r", e.r), archive("P", e.P), archive("N", e.N);
}

void records(Archive& archive, Track& track) {
  bool present = track.model != nullptr;
  archive("present", present);
  if (!present) return;
  Predictor predictor = track.model ? Predictor(*track.model) : Predictor();
  archive("model", predictor), archive("x0", track.x0);
  archive("surveyed", track.surveyed), archive("ends", track.ends);
  if (archive.reading()) track.model = std::make_shared<Recursion>(std::move(predictor));
}

void records(Archive& archive, Pass& p) {
  archive("kind_of_pass", p.kind), archive("layout", p.layout);
  archive("y", p.y_channels), archive("u", p.u_channels), archive("z", p.z_channels),
      archive("centre", p.centre);
  archive("window", p.window), archive("tolerant", p.tolerant), archive("weights", p.weights);
  archive("whole_z", p.whole_z), archive("first", p.first), archive("covariance", p.covariance);
  archive("columns", p.columns), archive("pivots", p.pivots), archive("triangular", p.triangular);
  archive("sample_gram", p.sample_gram), archive("leads", p.leads);
  archive("filler", p.filler), archive("forward", p.forward), archive("backward", p.backward);
  archive("adjoints", p.adjoints), archive("steps", p.steps), archive("update", p.update);
  archive("on_samples", p.readout.on_samples), archive("on_states", p.readout.on_states);
  archive("constant", p.readout.constant);
  bool shared = p.filler.model && p.filler.model == p.forward.model;
  archive("shared", shared);
  if (archive.reading() && shared) p.forward.model = p.filler.model;
}

void records(Archive& archive, Segment& s) {
  archive("piece", s.piece), archive("part", s.part), archive("backward", s.backward);
  archive("Ft", s.element.Ft), archive("J", s.element.J), archive("C", s.element.C);
  archive("b", s.element.b), archive("eta", s.element.eta);
}

void records(Archive& archive, Summary& s) {
  Statistics& t = s.statistics;
  archive("count", t.count), archive("mean", t.mean), archive("squares", t.squares);
  archive("least", t.least), archive("greatest", t.greatest), archive("single", t.single);
  archive("tallies", s.tallies), archive("moments", s.moments), archive("products", s.products);
  archive("factor", s.factor), archive("segments", s.segments);
}

}  // namespace psidx
