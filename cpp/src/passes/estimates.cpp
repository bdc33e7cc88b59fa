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
        estimates_(request.reading.layout.longest, request.outputs()),
        scratch_(kMapRows, request.map.features()) {
    if (request.scored) sums_.scores = sums_.steady = ScoreSums(request.outputs());
    if (const Index nz = size_of(request.map_channels); nz > 0)
      sums_.map_gram.setZero(request.map_features.features() + nz, request.map_features.features() + nz);
  }

  void add_chunk(Index chunk) override {
    chunk_->read(chunk);
    const Out estimates = estimates_.topRows(chunk_->rows());
    fill_rows(estimates, request_.readout.constant);
    states_.estimate(request_.readout, estimates);
    if (request_.map) request_.map.apply(estimates, scratch_);
    for (const Chunk::Span& span : chunk_->spans()) {
      const Out own = estimates.slice(span.own_begin(), span.own_end());
      const Cleaning* cleaning = request_.reading.y_cleaning.get();
      if (request_.target == Target::y && cleaning && cleaning->mean_window > 0)
        add_running_means(span.piece, own);
      if (request_.sink) request_.sink(span.piece.trial, span.piece.begin, In(own));
      if (request_.scored) score(sums_.scores, span, span.own_begin(), span.own_end());
      if (request_.settling >= 0) score_steady_rows(span);
      if (sums_.map_gram.size()) add_map_rows(span.piece.trial, span.piece.begin, own);
      sums_.complete &= span.y_complete;
    }
  }

  ResultPtr finish() override { return as_result(std::move(sums_)); }

 private:
  /// Those that were known at the last sample that the estimate is given.
  void add_running_means(const Piece& piece, Out own) const {
    const Mat means =
        read_cleaned({"y", truth_, {}, {piece.trial, piece.lo, piece.end}, request_.reading.y_cleaning.get()})
            .running_means;
    for (Index k = 0; k < own.rows; ++k)
      as_block(own).row(k) +=
          means.row(std::max<Index>(0, piece.begin - piece.lo + k - (request_.recursions.steps - 1)));
  }

  /// For rows of the chunk.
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
  void add_map_rows(Index trial, Index begin, View estimates) {
    const Index nz = size_of(request_.map_channels);
    Mat errors(estimates.rows, nz);
    read_centred({"z",
                  truth_,
                  request_.map_channels,
                  {trial, begin, begin + estimates.rows},
                  request_.truth_cleaning.get()},
                 Vec(Vec::Zero(nz)).data(), errors);
    errors -= pick_cols(estimates, request_.map_channels);
    for (Index top = 0; top < estimates.rows; top += kMapRows) {
      Mat rows(std::min(kMapRows, estimates.rows - top), sums_.map_gram.cols());
      request_.map_features.expand(estimates.slice(top, top + rows.rows()), rows);
      rows.rightCols(nz) = errors.middleRows(top, rows.rows());
      for (Index k = 0; k < rows.rows(); ++k)
        if (errors.row(top + k).hasNaN()) rows.row(k).setZero();
      add_upper_product(sums_.map_gram, rows, rows);
    }
  }

  const EstimatesRequest& request_;
  const Signal& truth_;
  std::shared_ptr<Chunk> chunk_;
  ChunkStates states_;
  Mat estimates_, scratch_;
  EstimateSums sums_;
};

}  // namespace

void StaticMap::expand(In estimates, Out out) const {
  const Index n = shifts.size();
  for (Index k = 0; k < estimates.rows; ++k) {
    double* row = out.data + k * out.stride;
    row[0] = 1;
    Eigen::Map<Eigen::ArrayXd> x(row + 1, n);
    x = shifts;
    for (Index j = 0; j < estimates.cols; ++j) {
      const double centred = estimates(k, j) - centre[j];
      kernels::active().combine(&slopes(j, 0), n, 1, n, 1, &centred, x.data());
    }
    x = 1 - 2 / ((2 * x).exp() + 1);  // tanh, by the one function that Eigen vectorises for doubles
  }
}

void StaticMap::apply(Out estimates, Mat& scratch) const {
  for (Index top = 0; top < estimates.rows; top += scratch.rows()) {
    const Index count = std::min(scratch.rows(), estimates.rows - top);
    const Out part = estimates.slice(top, top + count);
    expand(part, scratch);
    add_product(part, scratch.topLeftCorner(count, features()), weights);
  }
}

void EstimateSums::merge(const EstimateSums& other) {
  scores.merge(other.scores);
  steady.merge(other.steady);
  map_gram += other.map_gram;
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
