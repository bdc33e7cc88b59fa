#include "io/messages.hpp"

#include "base/errors.hpp"
#include "io/archive.hpp"

namespace psidx {

// Fields go by position: archive.fields(a, b) writes the records "0" and "1".

void records(Archive& archive, Layout& layout) {
  Indices bounds;
  for (const Slice& s : layout.slices) bounds.insert(bounds.end(), {s.trial, s.begin, s.end});
  archive.fields(bounds, layout.rows, layout.halo);
  if (!archive.reading()) return;
  Slices slices;
  for (std::size_t k = 0; k + 2 < bounds.size(); k += 3)
    slices.push_back({bounds[k], bounds[k + 1], bounds[k + 2]});
  layout = Layout(std::move(slices), layout.rows, layout.halo);
}

void records(Archive& archive, Reading& r) {
  archive.fields(r.layout, r.y_channels, r.u_channels, r.z_channels, r.centre, r.window, r.use_holes,
                 r.weights);
}

void records(Archive& archive, Boundary& b) { archive.fields(b.x, b.P, b.r, b.N, b.U); }

void records(Archive& archive, Track& track) {
  bool present = track.predictor != nullptr;
  archive("present", present);
  if (!present) return;
  const Predictor* p = track.predictor.get();
  System s = p ? p->system : System();
  Gains g = p ? p->gains : Gains();
  Vec y_variance = p ? p->y_variance : Vec();
  Mat P0 = p ? p->P0 : Mat();
  archive.fields(s.A, s.B, s.Cy, s.Dy, g.K, g.Se, y_variance, P0, track.x0, track.scanned, track.boundaries,
                 track.U0);
  if (archive.reading()) track.predictor = std::make_shared<Predictor>(s, g, y_variance, P0);
}

void records(Archive& archive, Recursions& r) {
  bool one_predictor = r.filler.predictor == r.forward.predictor;
  archive.fields(r.given, r.filler, r.forward, r.backward, r.adjoints, r.steps, r.errors, one_predictor);
  if (archive.reading() && one_predictor) r.forward.predictor = r.filler.predictor;
}

void records(Archive& archive, Readout& r) { archive.fields(r.on_samples, r.on_states, r.constant); }

void records(Archive& archive, StatisticsPass& p) { archive.fields(p.reading); }
void records(Archive& archive, Statistics& s) {
  archive.fields(s.count, s.mean, s.least, s.greatest, s.squares, s.float32, s.part_counts, s.part_sums);
}

void records(Archive& archive, CoveragePass& p) { archive.fields(p.reading); }
void records(Archive& archive, Coverage& c) {
  archive.fields(c.whole_windows, c.whole_rows, c.windows, c.rows, c.rows_with_z, c.measured, c.z_by_lag);
}

void records(Archive& archive, LaggedSumsPass& p) {
  archive.fields(p.reading, p.recursions, p.estimate, p.forward);
}
void records(Archive& archive, WindowSums& w) {
  LaggedSums& s = w.sums;
  archive.fields(s.window, s.channels, s.first, s.count, s.lags, s.sum, s.heads, s.tails, s.edge_products,
                 s.edge_sum, s.rest, s.rest_sum, s.rest_count, w.fill_covariance);
}

void records(Archive& archive, QrPass& p) { archive.fields(p.reading, p.recursions, p.entries, p.pivots); }
void records(Archive& archive, RFactor& f) { archive.fields(f.r); }

void records(Archive& archive, RegressionPass& p) {
  archive.fields(p.reading, p.recursions, p.form, p.whole_z, p.leads, p.known, p.with_lags);
}
void records(Archive& archive, RegressionSums& s) {
  archive.fields(s.gram, s.factor, s.state_lags.last, s.state_lags.edges);
}

void records(Archive& archive, ScanPass& p) { archive.fields(p.reading, p.recursions); }
void records(Archive& archive, Segment& s) {
  Element& e = s.element;
  archive.fields(s.piece, s.shared, s.direction, e.Ft, e.J, e.C, e.b, e.eta);
}
void records(Archive& archive, Segments& s) { archive.fields(s.all); }

void records(Archive& archive, StaticMap& map) {
  archive("centre", map.centre);
  archive("shifts", map.shifts);
  archive("slopes", map.slopes);
  archive("weights", map.weights);
}

void records(Archive& archive, EstimatesPass& p) {
  archive.fields(p.reading, p.recursions, p.readout, p.map);
}
void records(Archive& archive, Delivered& d) { archive.fields(d.complete); }

void records(Archive& archive, ErrorBarsPass& p) {
  ErrorReadout& r = p.readout;
  archive.fields(p.reading, p.recursions, r.H, r.D, r.M, r.steady, r.full, p.complete);
}

void records(Archive& archive, InnovationsPass& p) {
  archive.fields(p.reading, p.recursions, p.joint, p.settling);
}
void records(Archive& archive, InnovationSums& s) {
  archive.fields(s.square, s.log_det, s.count, s.squares, s.log_variances, s.products, s.squared_products);
}

void records(Archive& archive, CovariancePass& p) { archive.fields(p.reading); }
void records(Archive& archive, PairSums& s) { archive.fields(s.products, s.counts); }

void records(Archive& archive, ScorePass& p) { archive.fields<EstimatesPass>(p, p.of_y); }
void records(Archive& archive, ScoreSums::Spread& s) { archive.fields(s.origin, s.sum, s.squares); }
void records(Archive& archive, ScoreSums& s) {
  archive.fields(s.count, s.errors, s.truth, s.estimate, s.products);
}

void records(Archive& archive, MapPass& p) { archive.fields<EstimatesPass>(p, p.features, p.z_channels); }

void records(Archive& archive, BankPass& p) {
  archive.fields(p.reading, p.recursions, p.estimates, p.bank.poles, p.whole_z);
}
void records(Archive& archive, BankSums& s) {
  archive.fields(s.yy, s.first_row, s.last_column, s.edges, s.with_targets);
}

void records(Archive& archive, OutliersPass& p) { archive.fields(p.reading, p.limits); }
void records(Archive& archive, Outliers& o) {
  archive.fields(o.count, o.squares, o.largest, o.trial, o.row, o.bulk_count, o.bulk_sum, o.bulk_squares,
                 o.bulk_least, o.bulk_greatest);
}

void records(Archive& archive, OutputErrorPass& p) {
  ModalSystem& s = p.system;
  archive.fields(p.reading, s.A, s.B, s.C, s.D, s.odd, p.x0, p.starts, p.ends_only);
}
void records(Archive& archive, OutputErrorSums& s) {
  archive.fields(s.products, s.edges, s.squares, s.counts, s.ends);
}

template <class... Kinds>
void records(Archive& archive, std::variant<Kinds...>& value) {
  auto kind = static_cast<Index>(value.index());
  archive("which", kind);
  if (archive.reading()) {
    const std::variant<Kinds...> blanks[] = {Kinds()...};
    if (kind < 0 || kind >= Index{sizeof...(Kinds)}) refuse("the message is of an unknown kind");
    value = blanks[kind];
  }
  std::visit([&](auto& own) { archive("value", own); }, value);
}

void records(Archive& archive, TogetherPass& p) { archive.fields(p.reading, p.members); }
void records(Archive& archive, Summaries& s) { archive.fields(s.of_members); }

std::string to_bytes(const Pass& pass) { return Archive::write("pass", pass); }
std::string to_bytes(const Summary& summary) { return Archive::write("summary", summary); }
Pass pass_from_bytes(std::string_view bytes) { return Archive::read<Pass>("pass", bytes); }
Summary summary_from_bytes(std::string_view bytes) { return Archive::read<Summary>("summary", bytes); }

}  // namespace psidx
