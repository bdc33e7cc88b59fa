// The first looks at a recording: its channels' statistics, and what its gaps cost.
#include <cmath>

#include "kernels/kernels.hpp"
#include "passes/workers.hpp"

namespace psidx {
namespace {

Statistics blank(Index width) {
  const Vec zero = Vec::Zero(width);
  return {zero, zero, zero, Vec::Constant(width, HUGE_VAL), Vec::Constant(width, -HUGE_VAL), zero};
}

class StatisticsWorker : public Worker {
 public:
  using Worker::Worker;

  void take(Index chunk) override {
    // Sums are about each channel's first value in the chunk, so an offset costs no digits.
    origin_ = Vec::Constant(pass_.width(), NAN);
    part_ = blank(pass_.width());
    for (Index id = pass_.layout.starts[chunk]; id < pass_.layout.starts[chunk + 1]; ++id) {
      const Piece& p = pass_.layout.pieces[id];
      describe({"y", recording_.y, pass_.y_channels, p.trial, p.begin, p.end}, 0);
      describe({"u", recording_.u, pass_.u_channels, p.trial, p.begin, p.end}, pass_.ny());
      describe({"z", recording_.z, pass_.z_channels, p.trial, p.begin, p.end}, pass_.ns());
    }
    for (Index j = 0; j < pass_.width(); ++j) {
      if (part_.count[j] == 0) continue;
      const double shift = part_.mean[j] / part_.count[j];
      part_.squares[j] = std::max(0.0, part_.squares[j] - shift * part_.mean[j]);
      part_.mean[j] = origin_[j] + shift;
    }
    summary_.statistics.merge(part_);
  }

 private:
  void describe(const Rows& rows, Index at) {
    const Index n = size_of(rows.channels);
    if (n == 0) return;
    const Dtype dtype = for_each_tile(rows, [&](Index first, View tile) {
      for (Index j = 0; j < n; ++j)
        if (std::isnan(origin_[at + j])) origin_[at + j] = tile(0, j);
      sum_.setZero(n), squares_.setZero(n);
      kernels::active().describe(tile.data, tile.row_stride, tile.rows, n, &origin_[at], sum_.data(),
                                 squares_.data(), &part_.least[at], &part_.greatest[at]);
      if (!std::isfinite(squares_.sum())) {
        require_finite(rows, first, tile, &rows.signal == &recording_.u);
        return describe_with_holes(tile, at);
      }
      part_.mean.segment(at, n) += sum_, part_.squares.segment(at, n) += squares_;
      part_.count.segment(at, n).array() += double(tile.rows);
    });
    if (dtype == Dtype::f32) part_.single.segment(at, n).setOnes();
  }

  /// The kernel's least and greatest values stand, since a comparison with NaN is false.
  void describe_with_holes(View tile, Index at) {
    for (Index i = 0; i < tile.rows; ++i)
      for (Index j = at; j < at + tile.cols; ++j) {
        const double value = tile(i, j - at);
        if (std::isnan(value)) continue;
        if (std::isnan(origin_[j])) origin_[j] = value;
        const double deviation = value - origin_[j];
        part_.count[j] += 1, part_.mean[j] += deviation, part_.squares[j] += deviation * deviation;
      }
  }

  Statistics part_;  // its mean holds the sum until the chunk ends
  Vec origin_, sum_, squares_;
};

class CoverageWorker : public Worker {
 public:
  using Worker::Worker;

  void take(Index chunk) override {
    Vec& tallies = summary_.tallies;
    if (tallies.size() == 0) tallies.setZero(kPresent + pass_.width());
    chunk_.read(chunk);
    for (const Chunk::Span& span : chunk_.spans()) {
      const auto count = [&](Tally tally, Index length, unsigned char wanted) {
        for (const Chunk::Run& run : chunk_.runs(span, length, wanted))
          tallies[tally] += double(run.end - run.begin);
      };
      count(kWholeWindows, pass_.window, Chunk::kWhole);
      count(kToleratedWindows, pass_.window, Chunk::kTolerated);
      count(kToleratedRows, 1, Chunk::kTolerated);
      count(kRowsWithZ, 1, Chunk::kTolerated | Chunk::kWholeZ);
      for (Index row = span.own_begin(); row < span.own_end(); ++row)
        for (Index j = 0; j < pass_.width() && chunk_.has(row, Chunk::kTolerated); ++j)
          tallies[kPresent + j] += !std::isnan(chunk_.samples()(row, j));
    }
  }
};

}  // namespace

WorkerPtr statistics_worker(const Pass& pass, const Recording& recording) {
  return std::make_unique<StatisticsWorker>(pass, recording);
}

WorkerPtr coverage_worker(const Pass& pass, const Recording& recording) {
  return std::make_unique<CoverageWorker>(pass, recording);
}

}  // namespace psidx
