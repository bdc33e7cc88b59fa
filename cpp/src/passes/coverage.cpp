#include <cmath>

#include "passes/chunk.hpp"
#include "passes/pass.hpp"

namespace psidx {
namespace {

class CoverageWorker : public Worker {
 public:
  CoverageWorker(const Reading& reading, const Recording& recording)
      : window_(reading.window), chunk_(reading, recording) {
    total_.measured = Vec::Zero(reading.width());
    total_.z_by_lag = Mat::Zero(window_, reading.nz());
  }

  void take(Index chunk) override {
    chunk_.read(chunk);
    for (const Chunk::Span& span : chunk_.spans()) {
      total_.whole_windows += count(span, window_, Chunk::kWhole);
      total_.whole_rows += count(span, 1, Chunk::kWhole);
      total_.windows += count(span, window_, Chunk::kNoLongGap);
      total_.rows += count(span, 1, Chunk::kNoLongGap);
      total_.rows_with_z += count(span, 1, Chunk::kNoLongGap | Chunk::kWholeZ);
      for (const Chunk::Run& run : chunk_.runs(span, window_, Chunk::kNoLongGap)) count_z_by_lag(run);
      for (Index row = span.own_begin(); row < span.own_end(); ++row) {
        if (!chunk_.has(row, Chunk::kNoLongGap)) continue;
        const double* values = &chunk_.samples()(row, 0);
        for (Index j = 0; j < total_.measured.size(); ++j) total_.measured[j] += !std::isnan(values[j]);
      }
    }
  }

  Summary finish() override { return std::move(total_); }

 private:
  [[nodiscard]] Index count(const Chunk::Span& span, Index length, Chunk::Flags wanted) const {
    Index windows = 0;
    for (const Chunk::Run& run : chunk_.runs(span, length, wanted)) windows += run.end - run.begin;
    return windows;
  }

  /// From one lag to the next, the run's windows gain a row at the end and lose one at the start.
  void count_z_by_lag(const Chunk::Run& run) {
    const auto z = chunk_.samples().rightCols(total_.z_by_lag.cols());
    for (Index j = 0; j < z.cols(); ++j) {
      const auto measured = [&](Index row) { return Index(!std::isnan(z(row, j))); };
      Index windows = 0;
      for (Index row = run.begin; row < run.end; ++row) windows += measured(row);
      for (Index lag = 0; lag < window_; ++lag) {
        if (lag > 0) windows += measured(run.end + lag - 1) - measured(run.begin + lag - 1);
        total_.z_by_lag(lag, j) += double(windows);
      }
    }
  }

  Index window_;
  Chunk chunk_;
  Coverage total_;
};

}  // namespace

void Coverage::merge(const Coverage& other) {
  whole_windows += other.whole_windows;
  whole_rows += other.whole_rows;
  windows += other.windows;
  rows += other.rows;
  rows_with_z += other.rows_with_z;
  measured += other.measured;
  z_by_lag += other.z_by_lag;
}

WorkerPtr make_worker(const CoveragePass& pass, const Assignment& assignment) {
  return std::make_unique<CoverageWorker>(pass.reading, assignment.recording);
}

}  // namespace psidx
