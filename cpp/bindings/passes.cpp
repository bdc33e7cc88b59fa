// Passes and summaries as objects that pickle, so that a scheduler can run them anywhere.
#include "passes.hpp"

#include "decode/error_bars.hpp"
#include "decode/score.hpp"
#include "decode/simulate.hpp"
#include "io/messages.hpp"

namespace psidx::bindings {
namespace {

/// pybind11 would convert a bare variant to one of its members.
struct BoundPass {
  Pass pass;

  /// For the two kinds of pass that decode.
  template <class Visitor>
  auto decoding(Visitor visit) const {
    const auto* errors = std::get_if<ErrorBarsPass>(&pass);
    return errors ? visit(*errors) : visit(std::get<EstimatesPass>(pass));
  }
  [[nodiscard]] ScanPass next_scan() const {
    return decoding([](const auto& p) { return ScanPass{p.reading, p.recursions}; });
  }
};
struct BoundSummary {
  Summary summary;
};

using Triple = std::array<Index, 3>;
using Extent = std::array<Index, 5>;

void bind_summary(py::module_& module) {
  py::class_<BoundSummary>(module, "Summary")
      .def(py::pickle([](const BoundSummary& s) { return py::bytes(to_bytes(s.summary)); },
                      [](const py::bytes& bytes) { return BoundSummary{summary_from_bytes(bytes)}; }))
      .def(
          "add", [](BoundSummary& self, const BoundSummary& other) { merge(self.summary, other.summary); },
          Unlocked())
      .def("r2", [](const BoundSummary& s) { return std::get<ScoreSums>(s.summary).r2(); });
  module.def(
      "score",
      [](const Signal& z, const Signal& estimate, const std::vector<Triple>& rows) {
        Slices slices;
        for (const auto& [trial, begin, end] : rows) slices.push_back({trial, begin, end});
        return BoundSummary{score(z, estimate, slices)};
      },
      Unlocked());
}

void bind_pass(py::module_& module) {
  py::class_<BoundPass>(module, "Pass")
      .def(py::pickle([](const BoundPass& p) { return py::bytes(to_bytes(p.pass)); },
                      [](const py::bytes& bytes) { return BoundPass{pass_from_bytes(bytes)}; }))
      .def("stage", [](const BoundPass& p) { return stage_of(p.pass); })
      .def("chunks", [](const BoundPass& p) { return reading_of(p.pass).layout.chunks(); })
      .def("samples", [](const BoundPass& p) { return reading_of(p.pass).layout.samples; })
      .def("summary_bytes", [](const BoundPass& p) { return sizeof(double) * result_size_of(p.pass); })
      .def("extent",
           [](const BoundPass& p, Index first, Index last) {
             std::vector<Extent> out;
             for (const Piece& piece : reading_of(p.pass).layout.extent(first, last))
               out.push_back({piece.trial, piece.lo, piece.begin, piece.end, piece.hi});
             return out;
           })
      .def("run",
           [](const BoundPass& p, const Signal& y, const Signal& z, const Signal& u, Index first, Index last,
              const Execution& execution, const py::list& out) {
             const Sink sink = sink_of(out);
             const Released released;
             return BoundSummary{run_chunks(p.pass, {y, z, u}, first, last, execution, sink)};
           })
      // The rest is for a pass that decodes.
      .def("outputs",
           [](const BoundPass& p) { return p.decoding([](const auto& kind) { return kind.outputs(); }); })
      .def("scans_needed",
           [](const BoundPass& p) {
             return p.decoding(
                 [](const auto& kind) { return kind.recursions.scans_needed(kind.reading.layout); });
           })
      .def("next_scan", [](const BoundPass& p) { return BoundPass{p.next_scan()}; })
      .def(
          "scanned",
          [](const BoundPass& p, const BoundSummary& segments) {
            const Recursions joined = join_segments(p.next_scan(), std::get<Segments>(segments.summary));
            return p.decoding([&](auto next) {
              next.recursions = joined;
              return BoundPass{std::move(next)};
            });
          },
          Unlocked())
      .def("decode",
           [](const BoundPass& p, const Signal& y, const Signal& u, const Execution& execution,
              const py::list& out) {
             const Sink sink = sink_of(out);
             const Released released;
             const Recording recording{y, {}, u};
             scan_and_run(local_runner(recording, execution, sink), std::get<EstimatesPass>(p.pass));
           })
      .def("decode_with_errors",
           [](const BoundPass& p, const BoundPass& errors, const Signal& y, const Signal& u,
              const Execution& execution, const py::list& out, const py::list& errors_out) {
             const Sink to_estimates = sink_of(out);
             const Sink to_errors = sink_of(errors_out);
             const Released released;
             decode_with_errors(std::get<EstimatesPass>(p.pass), std::get<ErrorBarsPass>(errors.pass),
                                {y, {}, u}, execution, to_estimates, to_errors);
           });

  module.def("plan_simulation", [](const Model& model, bool of_z, const Signal& u, View x0,
                                   const Execution& execution) {
    return BoundPass{plan_simulation(model, u, {of_z ? Outputs::z : Outputs::y, Matrix(x0), execution})};
  });
  module.def("plan_decode", [](const Model& model, Decoder decoder, const Signal& y, const Signal& u,
                               Index steps, View x0, const Execution& execution) {
    const Recording recording{y, {}, u};
    const DecodeOptions options{steps, Matrix(x0), execution};
    const Released released;  // the states' decoders may first solve for P
    return BoundPass{plan_decode(model, decoder, recording, options)};
  });
  module.def("plan_error_bars", [](const Model& model, Decoder decoder, const BoundPass& estimates,
                                   bool covariance, const Execution& execution) {
    const Released released;
    return BoundPass{plan_error_bars(model, decoder, std::get<EstimatesPass>(estimates.pass),
                                     covariance ? Spread::covariance : Spread::deviation, execution)};
  });
}

}  // namespace

Runner runner_of(const Recording& recording, const Execution& execution, const py::object& scheduler) {
  if (scheduler.is_none()) return local_runner(recording, execution);
  return Runner([run = share(scheduler)](const Pass& pass, bool show_progress) {
    const Acquired gil;
    return call(*run, BoundPass{pass}, show_progress).cast<BoundSummary>().summary;
  });
}

void bind_passes(py::module_& module) {
  bind_summary(module);
  bind_pass(module);
}

}  // namespace psidx::bindings
