// In a chunk with contiguous rows a window is a contiguous run of values. So the block Hankel matrix is the
// chunk itself, seen with overlapping rows.
#include "base/interrupt.hpp"
#include "passes/pass.hpp"
#include "passes/states.hpp"
#include "steps/spectra.hpp"

namespace psidx {
namespace {

/// A Fourier transform also pays for the overlap at the end of each run: about this many windows' worth.
constexpr Index kTransformOverhead = 12;
/// Windows in one matrix product, between checks for an interrupt.
constexpr Index kProductWindows = 512;

class LaggedSumsWorker : public Worker {
 public:
  LaggedSumsWorker(const LaggedSumsPass& pass, const Assignment& assignment)
      : pass_(pass),
        reading_(pass.reading),
        chunk_(reading_, assignment.recording),
        states_(pass.recursions, reading_, chunk_),
        of_residual_(pass.estimate.on_states.size() > 0),
        d_(reading_.width()),
        sums_(reading_.window, d_, of_residual_ && !pass.forward ? reading_.ny() : 0),
        ones_(Vec::Ones(reading_.layout.longest)),
        transform_length_(Spectra::choose_length(sums_.window, d_, d_ - sums_.first, assignment.samples)) {
    if (pass.recursions.given == Given::present) fill_covariance_ = Mat::Zero(reading_.ny(), reading_.ny());
  }

  void take(Index chunk) override {
    chunk_.read(chunk);
    states_.run(fill_covariance_.size() ? &fill_covariance_ : nullptr);
    if (of_residual_) states_.add_readout(pass_.estimate, chunk_.samples().rightCols(reading_.nz()), -1);
    chunk_.zero_holes();
    for (const Chunk::Span& span : chunk_.spans()) {
      const std::vector<Chunk::Run> windows = chunk_.runs(span, sums_.window, chunk_.usable());
      for (const Chunk::Run& run : windows) add_windows(run);
      if (!of_residual_) add_rest(span, windows);
    }
  }

  Summary finish() override {
    if (spectra_) {
      Mat lags = Mat::Zero(d_, sums_.window * d_);
      spectra_->finish(lags);
      spectra_.reset();
      sums_.lags += lags.bottomRows(d_ - sums_.first);
    }
    return WindowSums{std::move(sums_), std::move(fill_covariance_)};
  }

 private:
  void add_windows(const Chunk::Run& run) {
    const Index count = run.end - run.begin;
    const Index rows = d_ - sums_.first;
    const double* first = &chunk_.samples()(run.begin, 0);
    sums_.count += count;
    if (!of_residual_) sums_.sum += apply(View(first, d_, count, 1, d_), ones_);
    if (run.opens) sums_.add_edge(first, false);
    if (run.closes) sums_.add_edge(first + count * d_, true);
    if (transform_length_ > 0 && count * rows > kTransformOverhead * d_) {
      if (!spectra_) spectra_.emplace(sums_.window, d_, transform_length_);
      return spectra_->add(first, count);
    }
    for (Index at = 0; at < count; at += kProductWindows) {
      checkpoint();
      const Index n = std::min(kProductWindows, count - at);
      const View oldest_samples(first + at * d_ + sums_.first, rows, n, 1, d_);
      const View hankel(first + at * d_, n, sums_.window * d_, d_, 1);
      add_product(sums_.lags, oldest_samples, hankel);
    }
  }

  /// The usable rows that start no window: the end of each run of them.
  void add_rest(const Chunk::Span& span, const std::vector<Chunk::Run>& windows) {
    auto next = windows.begin();
    for (const Chunk::Run& run : chunk_.runs(span, 1, chunk_.usable())) {
      const bool starts_windows = next != windows.end() && next->begin == run.begin;
      const Index begin = starts_windows ? (next++)->end : run.begin;
      const In rows = chunk_.samples().middleRows(begin, run.end - begin);
      add_product(sums_.rest, rows.t(), rows);
      sums_.rest_sum += apply(rows.t(), ones_);
      sums_.rest_count += rows.rows;
    }
  }

  const LaggedSumsPass& pass_;
  const Reading& reading_;
  Chunk chunk_;
  ChunkStates states_;
  bool of_residual_;
  Index d_;
  LaggedSums sums_;
  Mat fill_covariance_;
  Vec ones_;
  Index transform_length_;
  std::optional<Spectra> spectra_;
};

}  // namespace

void WindowSums::merge(const WindowSums& other) {
  sums.merge(other.sums);
  fill_covariance += other.fill_covariance;
}

WorkerPtr make_worker(const LaggedSumsPass& pass, const Assignment& assignment) {
  return std::make_unique<LaggedSumsWorker>(pass, assignment);
}

}  // namespace psidx
