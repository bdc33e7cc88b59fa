// Passes and results as objects that pickle, so that a scheduler can run them anywhere.
#include "passes.hpp"

#include "io/messages.hpp"
#include "model/decode.hpp"
#include "passes/scan.hpp"
#include "psidx/summary.hpp"
#include "uncertainty/error_bars.hpp"

namespace psidx::bindings {
namespace {

/// pybind11 would convert a bare vector to a list.
struct BoundPass {
  Pass pass;

  [[nodiscard]] const Layout& layout() const { return pass[0]->reading.layout; }

  /// The rows before a piece's halo that a cleaning reads.
  [[nodiscard]] Index look_back() const {
    Index rows = 0;
    for (const auto& request : pass) {
      const auto* estimates = dynamic_cast<const EstimatesRequest*>(request.get());
      for (const CleaningPtr& cleaning : {request->reading.y_cleaning, request->reading.z_cleaning,
                                          estimates ? estimates->truth_cleaning : nullptr})
        if (cleaning) rows = std::max(rows, cleaning->look_back());
    }
    return rows;
  }

  /// The rest is for a pass that decodes, which is one request.
  template <class Kind>
  [[nodiscard]] Kind into(const Sink& sink) const {
    Kind request = dynamic_cast<const Kind&>(*pass[0]);
    request.sink = sink;
    return request;
  }
  [[nodiscard]] Pass copy(const Sink& sink) const {
    if (dynamic_cast<const ErrorBarsRequest*>(pass[0].get())) return {shared(into<ErrorBarsRequest>(sink))};
    return {shared(into<EstimatesRequest>(sink))};
  }
};

struct BoundResults {
  Results results;
};

using Triple = std::array<Index, 3>;
using Extent = std::array<Index, 5>;

void bind_results(py::module_& module) {
  py::class_<BoundResults>(module, "Results")
      .def(py::pickle([](const BoundResults& s) { return py::bytes(to_bytes(s.results)); },
                      [](const py::bytes& bytes) { return BoundResults{results_from_bytes(bytes)}; }))
      .def(
          "add", [](BoundResults& self, const BoundResults& other) { merge(self.results, other.results); },
          Unlocked())
      .def("r2", [](const BoundResults& s) { return value_of<EstimateSums>(s.results.at(0)).scores.r2(); });
  module.def(
      "score",
      [](const Signal& z, const Signal& estimate, const std::vector<Triple>& rows) {
        Slices slices;
        for (const auto& [trial, begin, end] : rows) slices.push_back({trial, begin, end});
        return BoundResults{{as_result(EstimateSums{score(z, estimate, slices)})}};
      },
      Unlocked());
}

void bind_pass(py::module_& module) {
  py::class_<BoundPass>(module, "Pass")
      .def(py::pickle([](const BoundPass& p) { return py::bytes(to_bytes(p.pass)); },
                      [](const py::bytes& bytes) { return BoundPass{pass_from_bytes(bytes)}; }))
      .def("stage", [](const BoundPass& p) { return p.pass[0]->stage(); })
      .def("chunks", [](const BoundPass& p) { return p.layout().chunks(); })
      .def("samples", [](const BoundPass& p) { return p.layout().samples; })
      .def("result_bytes", [](const BoundPass& p) { return sizeof(double) * result_size_of(p.pass); })
      .def("extent",
           [](const BoundPass& p, Index first, Index last) {
             std::vector<Extent> out;
             for (const Piece& piece : p.layout().extent(first, last))
               out.push_back({piece.trial, std::max<Index>(0, piece.lo - p.look_back()), piece.begin,
                              piece.end, piece.hi});
             return out;
           })
      .def("run",
           [](const BoundPass& p, const Signal& y, const Signal& z, const Signal& u, Index first, Index last,
              const Execution& execution, const py::list& out) {
             const Pass pass = out.empty() ? p.pass : p.copy(sink_of(out));
             const Released released;
             return BoundResults{Runner({y, z, u}, execution).run_chunks(pass, first, last)};
           })
      // The rest is for a pass that decodes.
      .def("outputs", [](const BoundPass& p) { return p.pass[0]->outputs(); })
      .def("scans_needed", [](const BoundPass& p) { return p.pass[0]->recursions.scans_needed(p.layout()); })
      .def("next_scan",
           [](const BoundPass& p) {
             return BoundPass{{shared(ScanRequest(p.pass[0]->reading, p.pass[0]->recursions))}};
           })
      .def(
          "scanned",
          [](const BoundPass& p, const BoundResults& segments) {
            BoundPass next{p.copy(nullptr)};
            join_segments(*next.pass[0], value_of<Segments>(segments.results.at(0)));
            return next;
          },
          Unlocked())
      .def("decode",
           [](const BoundPass& p, const Signal& y, const Signal& u, const Execution& execution,
              const py::list& out) {
             auto request = p.into<EstimatesRequest>(sink_of(out));
             const Released released;
             Runner({y, {}, u}, execution)(std::move(request));
           })
      .def("decode_with_errors",
           [](const BoundPass& p, const BoundPass& errors, const Signal& y, const Signal& u,
              const Execution& execution, const py::list& out, const py::list& errors_out) {
             auto estimates = p.into<EstimatesRequest>(sink_of(out));
             auto error_bars = errors.into<ErrorBarsRequest>(sink_of(errors_out));
             const Released released;
             decode_with_errors(Runner({y, {}, u}, execution), std::move(estimates), std::move(error_bars));
           });

  module.def("plan_simulation", [](const Model& model, bool of_z, const Signal& u, View x0,
                                   const Execution& execution) {
    return BoundPass{
        {shared(plan_simulation(model, u, {of_z ? Outputs::z : Outputs::y, Matrix(x0), execution}))}};
  });
  module.def("plan_decode", [](const Model& model, Decoder decoder, const Signal& y, const Signal& u,
                               Index steps, View x0, const Execution& execution, std::optional<Index> lag) {
    const Recording recording{y, {}, u};
    const DecodeOptions options{steps, Matrix(x0), execution, lag};
    const Released released;  // the states' decoders may first solve for P
    return BoundPass{{shared(plan_decode(model, decoder, recording, options))}};
  });
  module.def("plan_error_bars", [](const Model& model, Decoder decoder, const BoundPass& estimates,
                                   bool covariance, const Execution& execution) {
    const Released released;
    return BoundPass{
        {shared(plan_error_bars(model, decoder, estimates.into<EstimatesRequest>(nullptr),
                                covariance ? Spread::covariance : Spread::deviation, execution))}};
  });
}

}  // namespace

Runner runner_of(const Recording& recording, const Execution& execution, const py::object& scheduler) {
  if (scheduler.is_none()) return Runner(recording, execution);
  if (py::isinstance<Summary>(scheduler)) return Runner(scheduler.cast<const Summary&>().data(), execution);
  return Runner(recording, execution, [run = share(scheduler)](const Pass& pass, bool show_progress) {
    const Acquired gil;
    return call(*run, BoundPass{pass}, show_progress).cast<BoundResults>().results;
  });
}

void bind_passes(py::module_& module) {
  bind_results(module);
  bind_pass(module);
}

}  // namespace psidx::bindings
