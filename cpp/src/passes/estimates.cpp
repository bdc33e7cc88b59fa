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
    if (request.scored) sums_.scores = ScoreSums(request.outputs());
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
      const In own = estimates.slice(span.own_begin(), span.own_end());
      if (request_.sink) request_.sink(span.piece.trial, span.piece.begin, own);
      if (request_.scored) sums_.scores.add(truth_, span.piece.trial, span.piece.begin, own);
      if (sums_.map_gram.size()) add_map_rows(span.piece.trial, span.piece.begin, own);
      sums_.complete &= span.y_complete;
    }
  }

  ResultPtr finish() override { return as_result(std::move(sums_)); }

 private:
  void add_map_rows(Index trial, Index begin, View estimates) {
    const Index nz = size_of(request_.map_channels);
    Mat errors(estimates.rows, nz);
    read_centred({"z", truth_, request_.map_channels, {trial, begin, begin + estimates.rows}},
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
  map_gram += other.map_gram;
  complete &= other.complete;
}

WorkerPtr EstimatesRequest::worker(const Assignment& assignment) const {
  return std::make_unique<EstimatesWorker>(*this, assignment);
}

}  // namespace psidx
