#include "base/errors.hpp"
#include "passes/pass.hpp"
#include "passes/states.hpp"

namespace psidx {
namespace {

class EstimatesWorker : public Worker {
 public:
  EstimatesWorker(const EstimatesPass& pass, const Recording& recording, Sink sink)
      : readout_(pass.readout),
        sink_(std::move(sink)),
        chunk_(pass.reading, recording),
        states_(pass.recursions, pass.reading, chunk_),
        estimates_(pass.reading.layout.longest, pass.outputs()) {}

  void take(Index chunk) override {
    chunk_.read(chunk);
    states_.run();
    start_at_constant();
    states_.add_readout(readout_, estimates_.topRows(chunk_.rows()), 1);
    for (const Chunk::Span& span : chunk_.spans())
      sink_(span.piece.trial, span.piece.begin, view(estimates_).slice(span.own_begin(), span.own_end()));
  }

  Summary finish() override { return Delivered(); }

 private:
  /// By doubling, since a loop over rows of one or two values is slow.
  void start_at_constant() {
    const Index rows = chunk_.rows();
    estimates_.row(0) = readout_.constant;
    for (Index done = 1; done < rows; done *= 2)
      std::copy_n(estimates_.data(), std::min(done, rows - done) * estimates_.cols(), &estimates_(done, 0));
  }

  const Readout& readout_;
  Sink sink_;
  Chunk chunk_;
  ChunkStates states_;
  Mat estimates_;
};

class ScoreWorker : public Worker {
 public:
  ScoreWorker(const ScorePass& pass, const Recording& recording)
      : truth_(pass.of_y ? recording.y : recording.z),
        sums_(channels_of(truth_)),
        decoder_(pass, recording, [this](Index trial, Index begin, View estimates) {
          sums_.add(truth_, trial, begin, estimates);
        }) {}

  void take(Index chunk) override { decoder_.take(chunk); }
  Summary finish() override { return std::move(sums_); }

 private:
  const Signal& truth_;
  ScoreSums sums_;
  EstimatesWorker decoder_;
};

}  // namespace

WorkerPtr make_worker(const EstimatesPass& pass, const Assignment& assignment) {
  if (!assignment.sink) refuse("decoding needs a sink for its estimates");
  return std::make_unique<EstimatesWorker>(pass, assignment.recording, assignment.sink);
}

WorkerPtr make_worker(const ScorePass& pass, const Assignment& assignment) {
  return std::make_unique<ScoreWorker>(pass, assignment.recording);
}

}  // namespace psidx
