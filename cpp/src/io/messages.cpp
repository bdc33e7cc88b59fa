#include "io/messages.hpp"

#include "inputs/inputs.hpp"
#include "io/archive.hpp"
#include "passes/innovations.hpp"
#include "passes/scan.hpp"
#include "passes/summary.hpp"
#include "tune/bank.hpp"
#include "tune/cells.hpp"
#include "uncertainty/error_bars.hpp"

namespace psidx {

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

void records(Archive& archive, Trajectory& trajectory) {
  const Predictor* p = trajectory.predictor.get();
  if (!archive.holds("0", p != nullptr)) return;
  System s = p ? p->system : System();
  Gains g = p ? p->gains : Gains();
  Vec y_variance = p ? p->y_variance : Vec();
  Mat P0 = p ? p->P0 : Mat();
  Indices places;
  std::vector<Boundary> boundaries;
  for (const auto& [place, boundary] : trajectory.boundaries) {
    places.insert(places.end(), place.begin(), place.end());
    boundaries.push_back(boundary);
  }
  archive.fields(s.A, s.B, s.Cy, s.Dy, g.K, g.Se, y_variance, P0, trajectory.x0, trajectory.U0, places,
                 boundaries);
  if (!archive.reading()) return;
  trajectory.predictor = std::make_shared<Predictor>(s, g, y_variance, P0);
  for (std::size_t k = 0; k < boundaries.size(); ++k) {
    Place place;
    for (std::size_t j = 0; j < place.size(); ++j) place[j] = places.at(k * place.size() + j);
    trajectory.boundaries[place] = boundaries[k];
  }
}

void records(Archive& archive, Recursions& r) {
  bool one_predictor = r.imputation.predictor == r.forward.predictor;
  archive.fields(r.given, r.imputation, r.forward, r.backward, r.backward_start, r.adjoints, r.adjoints_later,
                 r.steps, r.errors, one_predictor);
  if (archive.reading() && one_predictor) r.forward.predictor = r.imputation.predictor;
}

namespace {

/// Calls visit(a null pointer to the kind, its number) until that returns true.
template <class Visitor>
void find_kind(const Visitor& visit) {
  const std::tuple<StatisticsRequest*, CoverageRequest*, LaggedSumsRequest*, GramRequest*, ScanRequest*,
                   EstimatesRequest*, InnovationsRequest*, OutputErrorRequest*, BankRequest*, CellsRequest*,
                   CutRequest*, ErrorBarsRequest*>
      kinds;
  Index number = 0;
  if (!std::apply([&](auto... kind) { return (visit(kind, number++) || ...); }, kinds))
    refuse("the message is of an unknown kind");
}

/// The number of the kind that an object is of, and then its own records. `Own` is the type that a kind has
/// here.
template <template <class> class Own, class Base>
void records_of_any(Archive& archive, std::shared_ptr<Base>& any) {
  Index which = 0;
  if (archive.reading()) archive("which", which);
  find_kind([&](auto* kind, Index number) {
    using Type = Own<std::remove_pointer_t<decltype(kind)>>;
    if (archive.reading() && number == which) any = std::make_shared<Type>();
    auto* own = dynamic_cast<Type*>(any.get());
    if (own && !archive.reading()) archive("which", number);
    if (own) archive("own", *own);
    return own != nullptr;
  });
}

template <class Kind>
using Itself = Kind;
template <class Kind>
using ItsResult = ResultOf<typename Kind::Result>;

}  // namespace

void records(Archive& archive, std::shared_ptr<Request>& request) {
  records_of_any<Itself>(archive, request);
  archive.fields(request->reading, request->recursions);
}

void records(Archive& archive, ResultPtr& result) { records_of_any<ItsResult>(archive, result); }
void records(Archive& archive, Pass& pass) { archive.fields(pass); }
void records(Archive& archive, Results& results) { archive.fields(results); }

std::string to_bytes(const Pass& pass) { return Archive::write("pass", pass); }
std::string to_bytes(const Results& results) { return Archive::write("results", results); }
Pass pass_from_bytes(std::string_view bytes) { return Archive::read<Pass>("pass", bytes); }
Results results_from_bytes(std::string_view bytes) { return Archive::read<Results>("results", bytes); }

}  // namespace psidx
