// Consecutive windows overlap: `stride` of them lie within one window that is stride - 1 samples longer. So
// only every stride-th longer window is factored, and the rows of that factor then stand in for all of them.
#include <cmath>

#include "linalg/incremental_qr.hpp"
#include "passes/pass.hpp"
#include "passes/states.hpp"

namespace psidx {
namespace {

/// The stride that takes the fewest flops for about this many samples.
Index choose_stride(const QrPass& pass, Index samples) {
  constexpr double kWidestFactor = 4000;  // 128 MB
  constexpr double kClearSaving = 0.97;
  const Layout& layout = pass.reading.layout;
  const double w = double(pass.reading.window);
  const double d = double(pass.reading.width());
  const double q = double(pass.pivots);
  const double piece_length = double(layout.samples) / double(layout.pieces.size());
  const double windows_in_run = layout.split ? piece_length : std::max(1.0, piece_length - w + 1);
  const double runs = double(samples) / piece_length;
  const double row_cost = 2 * q * q + 4 * q * (double(pass.entries.size()) - q);

  double least = runs * windows_in_run * row_cost;
  double best = 1;
  for (double s = 2; s <= std::min(w, windows_in_run) && (w + s - 1) * d <= kWidestFactor; ++s) {
    const double longer_cost = runs * std::floor(windows_in_run / s) * 2 * std::pow((w + s - 1) * d, 2);
    const double leftover_windows = runs * (s - 1) / 2;
    // A triangle's rows cost a third of full ones.
    const double stand_ins = s * (w / 3 + (s - 1) / 2) * d;
    const double cost = longer_cost + (leftover_windows + stand_ins) * row_cost;
    if (cost >= kClearSaving * least) continue;
    least = cost;
    best = s;
  }
  return Index(best);
}

class QrWorker : public Worker {
 public:
  QrWorker(const QrPass& pass, const Assignment& assignment)
      : pass_(pass),
        chunk_(pass.reading, assignment.recording),
        states_(pass.recursions, pass.reading, chunk_),
        window_(pass.reading.window),
        d_(pass.reading.width()),
        stride_(choose_stride(pass, assignment.samples)),
        windows_(pass.pivots, size_of(pass.entries)) {}

  void take(Index chunk) override {
    chunk_.read(chunk);
    states_.run();
    chunk_.zero_holes();
    const Index size = (window_ + stride_ - 1) * d_;
    for (const Chunk::Span& span : chunk_.spans())
      for (const Chunk::Run& run : chunk_.runs(span, window_, chunk_.usable())) {
        Index t = run.begin;
        for (; stride_ > 1 && t + stride_ <= run.end; t += stride_) {
          if (!longer_) longer_.emplace(size, size);
          std::copy_n(&chunk_.samples()(t, 0), size, longer_->next());
        }
        for (; t < run.end; ++t) add_window(&chunk_.samples()(t, 0));
      }
  }

  Summary finish() override {
    if (longer_) {
      const Mat rows = longer_->finish();
      for (Index shift = 0; shift < stride_; ++shift)
        for (Index i = 0; i < (shift + window_) * d_; ++i) add_window(&rows(i, shift * d_));
    }
    return RFactor{windows_.finish()};
  }

 private:
  void add_window(const double* window) {
    double* row = windows_.next();
    for (Index entry : pass_.entries) *row++ = window[entry];
  }

  const QrPass& pass_;
  Chunk chunk_;
  ChunkStates states_;
  Index window_, d_, stride_;
  IncrementalQr windows_;
  std::optional<IncrementalQr> longer_;
};

}  // namespace

void RFactor::merge(const RFactor& other) { qr_update_copy(r, other.r); }

WorkerPtr make_worker(const QrPass& pass, const Assignment& assignment) {
  return std::make_unique<QrWorker>(pass, assignment);
}

}  // namespace psidx
