// Passes and summaries as objects that pickle, so that a scheduler can run them anywhere.
#include "decode/plan.hpp"
#include "decode/score.hpp"
#include "io/archive.hpp"
#include "signals.hpp"

namespace psidx::bindings {
namespace {

template <class T>
auto pickled(const char* kind) {
  return py::pickle(
      [kind](const T& value) { return py::bytes(Archive::write(kind, value)); },
      [kind](const py::bytes& bytes) { return Archive::read<T>(kind, std::string_view(bytes)); });
}

void require_chunks(const Pass& pass, Index first, Index last) {
  if (first < 0 || last < first || last > pass.layout.chunks()) throw py::index_error("no such chunks");
}

/// (trial, lo, begin, end, hi) for each trial that the chunks touch: they read lo to hi, and own begin to
/// end.
std::vector<std::array<Index, 5>> extent(const Pass& pass, Index first, Index last) {
  require_chunks(pass, first, last);
  std::vector<std::array<Index, 5>> out;
  for (Index id = pass.layout.starts[first]; id < pass.layout.starts[last]; ++id) {
    const Piece& p = pass.layout.pieces[id];
    if (out.empty() || out.back()[0] != p.trial) out.push_back({p.trial, p.lo, p.begin, 0, 0});
    out.back()[3] = p.end, out.back()[4] = p.hi;
  }
  return out;
}

/// Over each (trial, begin, end).
ScoreSums score(const Signal& z, const Signal& estimate, const std::vector<std::array<Index, 3>>& stretches) {
  require_comparable(z, estimate);
  Score total(z);
  for (const auto& [trial, begin, end] : stretches) {
    if (begin < 0 || end > z.trials.at(trial).samples) throw py::index_error("no such rows");
    total.add(estimate, trial, begin, end);
  }
  return total.sums();
}

}  // namespace

void bind_passes(py::module_& module) {
  py::class_<Summary>(module, "Summary")
      .def(py::init<>())
      .def(pickled<Summary>("summary"))
      .def("add", [](Summary& self, const Summary& other) { self.merge(Summary(other)); }, Unlocked());

  py::class_<ScoreSums>(module, "ScoreSums")
      .def(pickled<ScoreSums>("score"))
      .def("add",
           [](ScoreSums& self, const ScoreSums& other) {
             if (self.count.size() != other.count.size()) throw py::value_error("the channels differ");
             self.merge(other);
           })
      .def("r2", &ScoreSums::r2);
  module.def("score", &score, Unlocked());

  py::class_<Pass>(module, "Pass")
      .def(pickled<Pass>("pass"))
      .def("stage", &stage_of)
      .def("ready", &Pass::ready)
      .def("chunks", [](const Pass& p) { return p.layout.chunks(); })
      .def("window", [](const Pass& p) { return p.window; })
      .def("outputs", [](const Pass& p) { return p.readout.constant.size(); })
      .def("extent", &extent)
      .def(
          "absorbed",
          [](Pass p, const Summary& survey) {
            absorb(p, survey);
            return p;
          },
          Unlocked())
      .def("run",
           [](const Pass& p, const Signal& y, const Signal& z, const Signal& u, Index first, Index last,
              const Execution& execution, const py::list& out) {
             require_chunks(p, first, last);
             const Sink sink = sink_of(out);
             const Released released;
             return run_chunks(p, {y, z, u}, first, last, execution, sink);
           })
      .def("decode",
           [](Pass p, const Signal& y, const Signal& u, const Execution& execution, const py::list& out) {
             const Sink sink = sink_of(out);
             const Released released;
             const Recording recording{y, {}, u};
             complete(local_runner(recording, execution, sink), p);
           });

  module.def("plan_decode", [](const Model& model, Decoder decoder, const Signal& y, const Signal& u,
                               Index steps, View x0, const Execution& execution) {
    return plan_decode(model, decoder, {y, {}, u}, {steps, Matrix(x0), execution});
  });
}

}  // namespace psidx::bindings
