// The two routes from windows to projections. In a chunk with contiguous rows a window is a contiguous run of
// values, so the block Hankel matrix is the chunk itself, seen with overlapping rows.
#include <cmath>

#include "base/interrupt.hpp"
#include "linalg/incremental_qr.hpp"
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

/// Consecutive windows overlap: `stride` of them lie within one window that is stride - 1 samples longer. So
/// only every stride-th longer window is factored, and the rows of that factor then stand in for all of them.
class TriangleWorker : public Worker {
 public:
  TriangleWorker(const Pass& pass, const Recording& recording, Index samples)
      : Worker(pass, recording),
        d_(pass.width()),
        stride_(choose_stride(samples)),
        windows_(pass.pivots, size_of(pass.columns)) {}

  void take(Index chunk) override {
    chunk_.read(chunk);
    chunk_.fill();
    chunk_.settle();
    const Index size = (pass_.window + stride_ - 1) * d_;
    for (const Chunk::Span& span : chunk_.spans())
      for (const Chunk::Run& run : chunk_.runs(span, pass_.window, chunk_.usable())) {
        Index t = run.begin;
        for (; stride_ > 1 && t + stride_ <= run.end; t += stride_) {
          if (!longer_) longer_.emplace(size, size);
          std::copy_n(&chunk_.samples()(t, 0), size, longer_->next());
        }
        for (; t < run.end; ++t) add(&chunk_.samples()(t, 0));
      }
  }

  Summary finish() override {
    if (longer_) {
      const Mat rows = longer_->finish();
      for (Index shift = 0; shift < stride_; ++shift)
        for (Index i = 0; i < (shift + pass_.window) * d_; ++i) add(&rows(i, shift * d_));
    }
    summary_.factor = windows_.finish();
    return Worker::finish();
  }

 private:
  void add(const double* window) {
    double* row = windows_.next();
    for (Index column : pass_.columns) *row++ = window[column];
  }

  /// The one with the fewest flops, for a longer factor of at most 128 MB.
  [[nodiscard]] Index choose_stride(Index samples) const {
    const double w = double(pass_.window), d = double(d_), q = double(pass_.pivots);
    const double length = double(total(pass_.layout.lengths)) / double(pass_.layout.pieces.size());
    const double run = pass_.layout.split ? length : std::max(1.0, length - w + 1),
                 runs = double(samples) / length;
    const double plain = 2 * q * q + 4 * q * (double(pass_.columns.size()) - q);
    double least = runs * run * plain, best = 1;
    for (double s = 2; s <= std::min(w, run) && (w + s - 1) * d <= 4000; ++s) {
      const double cost = runs * std::floor(run / s) * 2 * std::pow((w + s - 1) * d, 2) +
                          (runs * (s - 1) / 2 + s * (w + (s - 1) / 2) * d) * plain;
      if (cost < 0.97 * least) least = cost, best = s;
    }
    return Index(best);
  }

  Index d_, stride_;
  IncrementalQr windows_;
  std::optional<IncrementalQr> longer_;
};

}  // namespace

WorkerPtr moments_worker(const Pass& pass, const Recording& recording, Index samples) {
  return std::make_unique<MomentsWorker>(pass, recording, samples);
}

WorkerPtr triangle_worker(const Pass& pass, const Recording& recording, Index samples) {
  return std::make_unique<TriangleWorker>(pass, recording, samples);
}

}  // namespace psidx
