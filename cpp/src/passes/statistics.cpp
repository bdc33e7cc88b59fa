#include <cmath>

#include "kernels/kernels.hpp"
#include "passes/pass.hpp"

namespace psidx {
namespace {

constexpr Index kParts = 5;

Statistics no_samples(Index width) {
  const Vec zero = Vec::Zero(width);
  return {zero, zero, Vec::Constant(width, HUGE_VAL), Vec::Constant(width, -HUGE_VAL),
          zero, zero, Mat::Zero(kParts, width),       Mat::Zero(kParts, width)};
}

class StatisticsWorker : public Worker {
 public:
  StatisticsWorker(const Reading& reading, const Recording& recording)
      : reading_(reading), recording_(recording), total_(no_samples(reading.width())), offsets_{0} {
    for (const Slice& slice : reading.layout.slices) offsets_.push_back(offsets_.back() + slice.length());
  }

  void take(Index chunk) override {
    const Layout& layout = reading_.layout;
    const Index part_rows = layout.samples / kParts + 1;
    for (Index id = layout.starts[chunk]; id < layout.starts[chunk + 1]; ++id) {
      const Piece& p = layout.pieces[id];
      const Index offset = offsets_[p.slice] - layout.slices[p.slice].begin;
      for (Slice rows{p.trial, p.begin, p.begin}; rows.end < p.end; rows.begin = rows.end) {
        const Index part = (offset + rows.begin) / part_rows;
        if (part != open_part_) open(part);
        rows.end = std::min(p.end, (part + 1) * part_rows - offset);
        describe({"y", recording_.y, reading_.y_channels, rows}, 0);
        describe({"u", recording_.u, reading_.u_channels, rows}, reading_.ny());
        describe({"z", recording_.z, reading_.z_channels, rows}, reading_.ns());
      }
    }
    close();
  }

  Summary finish() override { return std::move(total_); }

 private:
  /// Sums are about each channel's first value from here on, so an offset costs no digits.
  void open(Index part) {
    close();
    open_part_ = part;
    origin_ = Vec::Constant(reading_.width(), NAN);
    part_ = no_samples(reading_.width());
  }

  void close() {
    if (open_part_ < 0) return;
    for (Index j = 0; j < reading_.width(); ++j) {
      if (part_.count[j] == 0) continue;
      const double shift = part_.mean[j] / part_.count[j];
      part_.squares[j] = std::max(0.0, part_.squares[j] - shift * part_.mean[j]);
      part_.mean[j] = origin_[j] + shift;
    }
    part_.part_counts.row(open_part_) = part_.count;
    part_.part_sums.row(open_part_) = part_.count.cwiseProduct(part_.mean);
    total_.merge(part_);
    open_part_ = -1;
  }

  void describe(const Rows& rows, Index column) {
    const Index n = size_of(rows.channels);
    if (n == 0) return;
    const Dtype dtype = for_each_tile(rows, [&](Index first, View tile) {
      for (Index j = 0; j < n; ++j)
        if (std::isnan(origin_[column + j])) origin_[column + j] = tile(0, j);
      sum_.setZero(n);
      squares_.setZero(n);
      kernels::active().describe(tile.data, tile.row_stride, tile.rows, n, &origin_[column], sum_.data(),
                                 squares_.data(), &part_.least[column], &part_.greatest[column]);
      if (!std::isfinite(squares_.sum())) {
        require_finite(rows, first, tile, &rows.signal == &recording_.u);
        return describe_with_holes(tile, column);
      }
      part_.mean.segment(column, n) += sum_;
      part_.squares.segment(column, n) += squares_;
      part_.count.segment(column, n).array() += double(tile.rows);
    });
    if (dtype == Dtype::f32) part_.float32.segment(column, n).setOnes();
  }

  /// The kernel's least and greatest values stand, since a comparison with NaN is false.
  void describe_with_holes(View tile, Index column) {
    for (Index i = 0; i < tile.rows; ++i)
      for (Index j = column; j < column + tile.cols; ++j) {
        const double value = tile(i, j - column);
        if (std::isnan(value)) continue;
        if (std::isnan(origin_[j])) origin_[j] = value;
        const double deviation = value - origin_[j];
        part_.count[j] += 1;
        part_.mean[j] += deviation;
        part_.squares[j] += deviation * deviation;
      }
  }

  const Reading& reading_;
  const Recording& recording_;
  Statistics total_;
  Indices offsets_;  // the samples before each slice
  Index open_part_ = -1;
  Statistics part_;  // its mean holds the sum until it is closed
  Vec origin_, sum_, squares_;
};

}  // namespace

// Chan, Golub and LeVeque's update, which loses nothing to an offset.
void Statistics::merge(const Statistics& other) {
  part_counts += other.part_counts;
  part_sums += other.part_sums;
  for (Index j = 0; j < count.size(); ++j) {
    if (other.count[j] == 0) continue;
    const double share = other.count[j] / (count[j] + other.count[j]);
    const double difference = other.mean[j] - mean[j];
    squares[j] += other.squares[j] + difference * count[j] * share * difference;
    mean[j] += difference * share;
    count[j] += other.count[j];
    least[j] = std::min(least[j], other.least[j]);
    greatest[j] = std::max(greatest[j], other.greatest[j]);
    float32[j] = std::max(float32[j], other.float32[j]);
  }
}

WorkerPtr make_worker(const StatisticsPass& pass, const Assignment& assignment) {
  return std::make_unique<StatisticsWorker>(pass.reading, assignment.recording);
}

}  // namespace psidx
