#include "passes/estimates.hpp"

#include <algorithm>

namespace psidx {
namespace {

/// Rows of a static map's features that are held at once.
constexpr Index kMapRows = 128;

class EstimatesWorker : public Worker {
 public:
  EstimatesWorker(const EstimatesRequest& request, const Assignment& assignment)
      : request_(request),
        truth_(request.target == Target::y ? assignment.recording.y : assignment.recording.z),
        chunk_(assignment.chunk_for(request.reading)),
        states_(request.recursions, request.reading, *chunk_),
        estimates_(request.reading.layout.longest, request.readout.constant.size()),
        cells_(request.cells, false),
        scratch_(kMapRows, request.map.features()) {
    if (request.scored) sums_.scores = sums_.steady = ScoreSums(request.outputs());
  }

  void add_chunk(Index chunk) override {
    chunk_->read(chunk);
    const Out estimates = estimates_.topRows(chunk_->rows());
    fill_rows(estimates, request_.readout.constant);
    // The chains go first, since the linear decoder fills y's holes.
    std::vector<Mat> of_cells;
    for (const Chunk::Span& span : chunk_->spans())
      if (request_.cells)
        of_cells.push_back(cells_(chunk_->y_and_u().middleRows(span.at, span.rows()),
                                  span.own_begin() - span.at, span.own_end() - span.at));
    states_.estimate(request_.readout, estimates);

    for (const Chunk::Span& span : chunk_->spans()) {
      Mat latest;
      if (request_.lag > 0)
        latest = latest_estimates(estimates.slice(0, span.at + span.rows()), request_.lag, span.own_begin(),
                                  span.own_end());
      const Out own = request_.lag > 0 ? Out(latest) : estimates.slice(span.own_begin(), span.own_end());
      if (request_.cells) {
        const Mat& more = of_cells[&span - chunk_->spans().data()];
        as_block(own) = more.col(own.cols).asDiagonal() * as_block(own) + more.leftCols(own.cols);
      }
      if (request_.map) request_.map.apply(own, scratch_);
      const Cleaning* cleaning = request_.reading.y_cleaning.get();
      if (request_.target == Target::y && cleaning && cleaning->mean_window > 0)
        add_running_means(span.piece, own);
      if (request_.sink) request_.sink(span.piece.trial, span.piece.begin, In(own));
      if (request_.scored) score(sums_.scores, span, span.own_begin(), span.own_end());
      if (request_.settling >= 0) score_steady_rows(span);
      sums_.complete &= span.y_complete;
    }
  }

  ResultPtr finish() override { return as_result(std::move(sums_)); }

 private:
  /// Those that were known at the last sample that the estimate is given.
  void add_running_means(const Piece& piece, Out own) const {
    const Mat means =
        read_cleaned({"y", truth_, {}, {piece.trial, piece.lo, piece.end}, request_.reading.y_cleaning.get()},
                     true)
            .running_means;
    for (Index k = 0; k < own.rows; ++k)
      as_block(own).row(k) +=
          means.row(std::max<Index>(0, piece.begin - piece.lo + k - (request_.recursions.steps - 1)));
  }

  /// For rows of the chunk, with no lag.
  void score(ScoreSums& sums, const Chunk::Span& span, Index begin, Index end) const {
    if (begin < end)
      sums.add(truth_, span.piece.trial, span.piece.lo + begin - span.at, view(estimates_).slice(begin, end),
               request_.truth_cleaning.get());
  }

  void score_steady_rows(const Chunk::Span& span) {
    const Slice& trial = request_.reading.layout.slices[span.piece.slice];
    const Index settled =
        span.at + trial.begin + std::min(request_.settling, trial.length() / 2) - span.piece.lo;
    for (const Chunk::Run& run : chunk_->runs(span, 1, Chunk::kNoLongGap))
      score(sums_.steady, span, std::max(run.begin, settled), run.end);
  }

  const EstimatesRequest& request_;
  const Signal& truth_;
  std::shared_ptr<Chunk> chunk_;
  ChunkStates states_;
  Mat estimates_;
  CellRun cells_;
  Mat scratch_;
  EstimateSums sums_;
};

}  // namespace

void StaticMap::apply(Out estimates, Mat& scratch) const {
  const Index n = shifts.size();
  for (Index top = 0; top < estimates.rows; top += scratch.rows()) {
    const Out part = estimates.slice(top, std::min(top + scratch.rows(), estimates.rows));
    for (Index k = 0; k < part.rows; ++k) {
      scratch(k, 0) = 1;
      Eigen::Map<Eigen::ArrayXd> x(&scratch(k, 1), n);
      x = shifts;
      for (Index j = 0; j < part.cols; ++j)
        x += (part.row(k)[j] - centre[j]) * slopes.row(j).array().transpose();
      x = 1 - 2 / ((2 * x).exp() + 1);  // tanh, by the one function that Eigen vectorises for doubles
    }
    add_product(part, scratch.topLeftCorner(part.rows, features()), weights);
  }
}

Mat latest_estimates(In all, Index lag, Index begin, Index end) {
  Mat out(end - begin, all.cols / (lag + 1));
  for (Index row = begin; row < end; ++row) {
    const Index later = std::min(lag, all.rows - 1 - row);
    std::copy_n(all.data + (row + later) * all.row_stride + later * out.cols(), out.cols(),
                &out(row - begin, 0));
  }
  return out;
}

void EstimateSums::merge(const EstimateSums& other) {
  scores.merge(other.scores);
  steady.merge(other.steady);

  complete &= other.complete;
}

void EstimateSums::scale(double times) {
  scores.scale(times);
  steady.scale(times);
}

WorkerPtr EstimatesRequest::worker(const Assignment& assignment) const {
  return std::make_unique<EstimatesWorker>(*this, assignment);
}

}  // namespace psidx
