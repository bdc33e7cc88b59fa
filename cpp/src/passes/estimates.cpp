#include "base/errors.hpp"
#include "passes/pass.hpp"
#include "passes/states.hpp"

namespace psidx {
namespace {

/// Rows of a static map's features that are held at once.
constexpr Index kMapRows = 128;

class EstimatesWorker : public Worker {
 public:
  EstimatesWorker(const EstimatesPass& pass, const Assignment& assignment, Sink sink)
      : readout_(pass.readout),
        map_(pass.map),
        sink_(std::move(sink)),
        chunk_(assignment.chunk_for(pass.reading)),
        states_(pass.recursions, pass.reading, *chunk_),
        estimates_(pass.reading.layout.longest, pass.outputs()),
        scratch_(kMapRows, map_.features()) {}

  /// estimate[k] = constant + states[k] on_states + [y, u][k] on_samples, with y and u centred as they are
  /// read.
  void take(Index chunk) override {
    chunk_->read(chunk);
    start_at_constant();
    states_.estimate(readout_, estimates_.topRows(chunk_->rows()));
    if (map_) map_.apply(estimates_.topRows(chunk_->rows()), scratch_);
    for (const Chunk::Span& span : chunk_->spans()) {
      sink_(span.piece.trial, span.piece.begin, view(estimates_).slice(span.own_begin(), span.own_end()));
      delivered_.complete &= span.y_complete;
    }
  }

  Summary finish() override { return delivered_; }

 private:
  /// Sets each row to the constant, by doubling, since a loop over rows of one or two values is slow.
  void start_at_constant() {
    const Index rows = chunk_->rows();
    estimates_.row(0) = readout_.constant;
    for (Index done = 1; done < rows; done *= 2)
      std::copy_n(estimates_.data(), std::min(done, rows - done) * estimates_.cols(), &estimates_(done, 0));
  }

  const Readout& readout_;
  const StaticMap& map_;
  Sink sink_;
  std::shared_ptr<Chunk> chunk_;
  ChunkStates states_;
  Mat estimates_, scratch_;
  Delivered delivered_;
};

class ScoreWorker : public Worker {
 public:
  ScoreWorker(const ScorePass& pass, const Assignment& assignment)
      : truth_(pass.of_y ? assignment.recording.y : assignment.recording.z),
        sums_(channels_of(truth_)),
        decoder_(pass, assignment, [this](Index trial, Index begin, View estimates) {
          sums_.add(truth_, trial, begin, estimates);
        }) {}

  void take(Index chunk) override { decoder_.take(chunk); }
  Summary finish() override { return std::move(sums_); }

 private:
  const Signal& truth_;
  ScoreSums sums_;
  EstimatesWorker decoder_;
};

class MapWorker : public Worker {
 public:
  MapWorker(const MapPass& pass, const Assignment& assignment)
      : pass_(pass),
        z_(assignment.recording.z),
        rows_(kMapRows, pass.width()),
        gram_(Mat::Zero(pass.width(), pass.width())),
        decoder_(pass, assignment,
                 [this](Index trial, Index begin, View estimates) { add(trial, begin, estimates); }) {}

  void take(Index chunk) override { decoder_.take(chunk); }
  Summary finish() override { return RegressionSums{std::move(gram_), {}}; }

 private:
  void add(Index trial, Index begin, View estimates) {
    const Index nz = size_of(pass_.z_channels);
    Mat errors(estimates.rows, nz);
    read_centred({"z", z_, pass_.z_channels, {trial, begin, begin + estimates.rows}},
                 Vec(Vec::Zero(nz)).data(), errors);
    errors -= pick_cols(estimates, pass_.z_channels);
    for (Index top = 0; top < estimates.rows; top += kMapRows) {
      auto rows = rows_.topRows(std::min(kMapRows, estimates.rows - top));
      pass_.features.expand(estimates.slice(top, top + rows.rows()), rows);
      rows.rightCols(nz) = errors.middleRows(top, rows.rows());
      for (Index k = 0; k < rows.rows(); ++k)
        if (errors.row(top + k).hasNaN()) rows.row(k).setZero();
      add_upper_product(gram_, rows, rows);
    }
  }

  const MapPass& pass_;
  const Signal& z_;
  Mat rows_, gram_;
  EstimatesWorker decoder_;
};

}  // namespace

WorkerPtr make_worker(const MapPass& pass, const Assignment& assignment) {
  return std::make_unique<MapWorker>(pass, assignment);
}

WorkerPtr make_worker(const EstimatesPass& pass, const Assignment& assignment) {
  if (!assignment.sink) refuse("decoding needs a sink for its estimates");
  return std::make_unique<EstimatesWorker>(pass, assignment, assignment.sink);
}

WorkerPtr make_worker(const ScorePass& pass, const Assignment& assignment) {
  return std::make_unique<ScoreWorker>(pass, assignment);
}

}  // namespace psidx
