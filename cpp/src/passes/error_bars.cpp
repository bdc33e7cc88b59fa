#include "base/errors.hpp"
#include "passes/chunk.hpp"
#include "passes/pass.hpp"

namespace psidx {
namespace {

/// The values that a worker keeps of complete trials' errors: 32 MB.
constexpr Index kMostKept = Index{1} << 22;

class ErrorBarsWorker : public Worker {
 public:
  ErrorBarsWorker(const ErrorBarsPass& pass, const Assignment& assignment)
      : pass_(pass),
        layout_(pass.reading.layout),
        assignment_(assignment),
        sweep_(*pass.recursions.filler.predictor, pass.readout, pass.recursions.steps),
        samples_(pass.complete ? 0 : layout_.longest, pass.reading.ns()),
        errors_(layout_.longest, pass.outputs()) {}

  void take(Index chunk) override {
    for (Index id = layout_.starts[chunk]; id < layout_.starts[chunk + 1]; ++id) {
      const Piece& piece = layout_.pieces[id];
      assignment_.sink(piece.trial, piece.begin,
                       errors_of(id).slice(piece.begin - piece.lo, piece.end - piece.lo));
    }
  }

  Summary finish() override { return Delivered(); }

 private:
  View errors_of(Index id) {
    const Piece& piece = layout_.pieces[id];
    const Slice& trial = layout_.slices[piece.slice];
    const Slice rows{piece.trial, piece.lo, piece.hi};
    const bool complete = pass_.complete || read_samples(pass_.reading, assignment_.recording, rows,
                                                         samples_.topRows(rows.length()));

    // Complete trials of one length have the same errors. So do the first rows of a longer one, unless they
    // are smoothed.
    const bool shared = complete && piece.end - piece.begin == trial.length();
    const auto found = kept_.lower_bound(rows.length());
    if (shared && found != kept_.end() && (found->first == rows.length() || pass_.readout.M.size() == 0))
      return view(found->second);

    auto errors = errors_.topRows(rows.length());
    sweep_.run(complete ? View() : view(samples_.topRows(rows.length())),
               pass_.recursions.filler.boundary_of(id, piece), piece.lo == trial.begin, errors);
    if (shared && layout_.slices.size() > 1 && values_kept_ < kMostKept) {
      kept_[rows.length()] = errors;
      values_kept_ += errors.size();
    }
    return view(errors);
  }

  const ErrorBarsPass& pass_;
  const Layout& layout_;
  Assignment assignment_;
  ErrorSweep sweep_;
  Mat samples_, errors_;
  std::map<Index, Mat> kept_;  // by length
  Index values_kept_ = 0;
};

}  // namespace

WorkerPtr make_worker(const ErrorBarsPass& pass, const Assignment& assignment) {
  if (!assignment.sink) refuse("error bars need a sink");
  return std::make_unique<ErrorBarsWorker>(pass, assignment);
}

}  // namespace psidx
