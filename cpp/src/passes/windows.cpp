// The two routes from windows to projections. In a chunk with contiguous rows a window is a contiguous run of
// values, so the block Hankel matrix is the chunk itself, seen with overlapping rows.
#include "interrupt.hpp"
#include "linalg/triangular.hpp"
#include "passes/workers.hpp"
#include "steps/spectra.hpp"

namespace psidx {
namespace {

class MomentsWorker : public Worker {
 public:
  MomentsWorker(const Pass& pass, const Recording& recording, Index samples)
      : Worker(pass, recording), d_(pass.width()), ones_(Vec::Ones(pass.layout.longest)) {
    summary_.moments = Moments(pass.window, d_, pass.first);
    if (pass.covariance) summary_.products = Mat::Zero(pass.ny(), pass.ny());
    length_ = Spectra::choose_length(pass.window, d_, d_ - pass.first, samples);
  }

  void take(Index chunk) override {
    chunk_.read(chunk);
    chunk_.fill(pass_.covariance ? &summary_.products : nullptr);
    if (pass_.forward.model) {
      chunk_.run_tracks();
      chunk_.add_readout(chunk_.samples().rightCols(d_ - pass_.ns()), -1);
    }
    chunk_.settle();
    for (const Chunk::Span& span : chunk_.spans()) {
      const std::vector<Chunk::Run> starts = chunk_.runs(span, pass_.window, chunk_.usable());
      for (const Chunk::Run& run : starts) add_windows(run);
      if (pass_.first > 0) continue;
      auto next = starts.begin();
      for (const Chunk::Run& rows : chunk_.runs(span, 1, chunk_.usable()))
        add_rest(next != starts.end() && next->begin == rows.begin ? (next++)->end : rows.begin, rows.end);
    }
  }

  Summary finish() override {
    if (spectra_) {
      Mat lags = Mat::Zero(d_, pass_.window * d_);
      spectra_->finish(lags);
      spectra_.reset();
      summary_.moments.lags += lags.bottomRows(d_ - pass_.first);
    }
    return Worker::finish();
  }

 private:
  void add_windows(const Chunk::Run& run) {
    Moments& m = summary_.moments;
    const Index count = run.end - run.begin, w = pass_.window, rows = d_ - pass_.first;
    const double* first = &chunk_.samples()(run.begin, 0);
    m.count += count;
    if (pass_.first == 0) m.sum += apply(View(first, d_, count, 1, d_), ones_);
    if (run.opens) m.add_edge(first, false);
    if (run.closes) m.add_edge(first + count * d_, true);
    // A transform pays for the overlap of each run too, about 12 windows' worth.
    if (length_ > 0 && count * rows > 12 * d_) {
      if (!spectra_) spectra_.emplace(w, d_, length_);
      return spectra_->add(first, count);
    }
    for (Index at = 0; at < count; at += 512) {
      checkpoint();
      const Index n = std::min<Index>(512, count - at);
      add_product(m.lags, View(first + at * d_ + pass_.first, rows, n, 1, d_),
                  View(first + at * d_, n, w * d_, d_, 1));
    }
  }

  void add_rest(Index begin, Index end) {
    Moments& m = summary_.moments;
    const In rows = chunk_.samples().middleRows(begin, end - begin);
    add_product(m.rest, rows.t(), rows);
    m.rest_sum += apply(rows.t(), ones_), m.rest_count += rows.rows;
  }

  Index d_, length_;
  Vec ones_;
  std::optional<Spectra> spectra_;
};

class TriangleWorker : public Worker {
 public:
  TriangleWorker(const Pass& pass, const Recording& recording)
      : Worker(pass, recording), rows_(pass.columns.size() > 700 ? 512 : 256, size_of(pass.columns)) {
    summary_.factor = Mat::Zero(pass.pivots, rows_.cols());
  }

  void take(Index chunk) override {
    chunk_.read(chunk);
    chunk_.fill();
    chunk_.settle();
    for (const Chunk::Span& span : chunk_.spans())
      for (const Chunk::Run& run : chunk_.runs(span, pass_.window, chunk_.usable()))
        for (Index t = run.begin; t < run.end; ++t) {
          const double* window = &chunk_.samples()(t, 0);
          double* row = &rows_(held_, 0);
          for (Index column : pass_.columns) *row++ = window[column];
          if (++held_ == rows_.rows()) fold();
        }
  }

  Summary finish() override {
    fold();
    return Worker::finish();
  }

 private:
  void fold() {
    fold_rows(summary_.factor, rows_.topRows(held_));
    held_ = 0;
  }

  Mat rows_;
  Index held_ = 0;
};

}  // namespace

WorkerPtr moments_worker(const Pass& pass, const Recording& recording, Index samples) {
  return std::make_unique<MomentsWorker>(pass, recording, samples);
}

WorkerPtr triangle_worker(const Pass& pass, const Recording& recording) {
  return std::make_unique<TriangleWorker>(pass, recording);
}

}  // namespace psidx
