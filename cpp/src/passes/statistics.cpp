#include "passes/statistics.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

namespace psidx {
namespace {

constexpr Index kSampleRows = 128;
constexpr std::size_t kMostGated = 1000;

void append_gated(Indices& gated, const Indices& more) {
  gated.insert(gated.end(), more.begin(),
               more.begin() + std::min(more.size(), 2 * kMostGated - gated.size()));
}

/// The root mean square of the deviations that are within kFar of it, grown from their median. Zeros do not
/// count, so that a rare unit has the size of its spikes.
double size_of_deviations(std::vector<double>& deviations) {
  deviations.erase(std::remove(deviations.begin(), deviations.end(), 0.0), deviations.end());
  if (deviations.empty()) return 0;
  auto end = deviations.begin() + (size_of(deviations) - 1) / 2;
  std::nth_element(deviations.begin(), end, deviations.end());
  for (++end;;) {
    const double size = Vec::Map(deviations.data(), end - deviations.begin()).norm() /
                        std::sqrt(double(end - deviations.begin()));
    const auto within = std::partition(end, deviations.end(), [&](double d) { return d <= kFar * size; });
    if (std::exchange(end, within) == within) return size;
  }
}

class StatisticsWorker : public Worker {
 public:
  StatisticsWorker(const StatisticsRequest& request, const Recording& recording)
      : reading_(request.reading),
        recording_(recording),
        total_(reading_.width()),
        offsets_(starts_of(slices_of(recording.y))) {
    total_.sample = Mat::Constant(kSampleRows, reading_.width(), NAN);
    // One in each of equal stretches, at a place that the golden ratio varies, so that no period is in step
    // with them.
    const double stride = std::max(1.0, double(offsets_.back()) / kSampleRows);
    for (Index k = 0; k < kSampleRows; ++k)
      sampled_.push_back(Index((double(k) + std::fmod(kGoldenRatio * double(k), 1)) * stride));
  }

  void add_chunk(Index chunk) override {
    const Layout& layout = reading_.layout;
    const Index part_rows = offsets_.back() / Statistics::kParts + 1;
    for (Index id = layout.starts[chunk]; id < layout.starts[chunk + 1]; ++id) {
      const Piece& p = layout.pieces[id];
      const Index offset = offsets_[p.trial];
      for (Slice rows{p.trial, p.begin, p.begin}; rows.end < p.end; rows.begin = rows.end) {
        const Index part = (offset + rows.begin) / part_rows;
        rows.end = std::min(p.end, (part + 1) * part_rows - offset);
        describe({"y", recording_.y, reading_.y_channels, rows, reading_.y_cleaning.get()}, 0, part);
        describe({"u", recording_.u, reading_.u_channels, rows}, reading_.ny(), part);
        describe({"z", recording_.z, reading_.z_channels, rows, reading_.z_cleaning.get()}, reading_.ns(),
                 part);
      }
    }
  }

  ResultPtr finish() override { return as_result(std::move(total_)); }

 private:
  void describe(const Rows& rows, Index column, Index part) {
    const Index n = size_of(rows.channels);
    if (n == 0) return;
    const auto describe_tile = [&](Index first, View tile) {
      const Index at = offsets_[rows.slice.trial] + rows.slice.begin + first;
      for (auto k = std::lower_bound(sampled_.begin(), sampled_.end(), at);
           k != sampled_.end() && *k < at + tile.rows; ++k)
        std::copy_n(tile.data + (*k - at) * tile.row_stride, n, &total_.sample(k - sampled_.begin(), column));
      add_tile(rows, first, tile, column, part);
    };
    Indices gated;
    if (for_each_tile(rows, describe_tile, &gated) == Dtype::f32) total_.float32.segment(column, n).setOnes();
    for (Index row : gated)
      append_gated(column == 0 ? total_.y_gated : total_.z_gated, {rows.slice.trial, row});
  }

  /// Sums are about the mean so far, or else a channel's first value, so an offset costs no digits.
  void add_tile(const Rows& rows, Index first, View tile, Index column, Index part) {
    const Index n = tile.cols;
    double *count = &total_.count[column], *mean = &total_.mean[column];
    for (Index j = 0; j < n; ++j)
      for (Index i = 0; count[j] == 0 && i < tile.rows; ++i) {
        if (std::isnan(tile(i, j))) continue;
        mean[j] = tile(i, j);
        break;
      }
    measured_.setConstant(n, double(tile.rows));
    sum_.setZero(n);
    squares_.setZero(n);
    kernels::active().describe(tile.data, tile.row_stride, tile.rows, n, mean, sum_.data(), squares_.data(),
                               &total_.least[column], &total_.greatest[column]);
    if (!std::isfinite(squares_.sum())) {
      require_finite(rows, first, tile, &rows.signal == &recording_.u);
      sum_with_holes(tile, mean);
    }
    for (Index j = 0; j < n; ++j) {
      total_.part_counts(part, column + j) += measured_[j];
      total_.part_sums(part, column + j) += measured_[j] * mean[j] + sum_[j];
      count[j] += measured_[j];
      const double shift = sum_[j] / std::max(1.0, count[j]);
      total_.squares[column + j] +=
          std::isinf(squares_[j]) ? HUGE_VAL : std::max(0.0, squares_[j] - shift * sum_[j]);
      mean[j] += shift;
    }
  }

  /// The kernel's least and greatest values stand, since a comparison with NaN is false.
  void sum_with_holes(View tile, const double* origin) {
    measured_ = sum_ = squares_.setZero();
    for (Index i = 0; i < tile.rows; ++i)
      for (Index j = 0; j < tile.cols; ++j) {
        if (std::isnan(tile(i, j))) continue;
        const double deviation = tile(i, j) - origin[j];
        measured_[j] += 1;
        sum_[j] += deviation;
        squares_[j] += deviation * deviation;
      }
  }

  const Reading& reading_;
  const Recording& recording_;
  Statistics total_;
  Indices offsets_;               // the samples before each trial
  Indices sampled_;               // where the sample's rows are, counted through all trials
  Vec measured_, sum_, squares_;  // of a tile
};

class CoverageWorker : public Worker {
 public:
  CoverageWorker(const Reading& reading, const Recording& recording)
      : window_(reading.window), chunk_(reading, recording) {
    total_.measured = Vec::Zero(reading.width());
    total_.z_by_lag = Mat::Zero(window_, reading.nz());
  }

  void add_chunk(Index chunk) override {
    chunk_.read(chunk);
    total_.whole_windows += count(window_, Chunk::kWhole);
    total_.whole_rows += count(1, Chunk::kWhole);
    total_.windows += count(window_, Chunk::kNoLongGap);
    total_.rows += count(1, Chunk::kNoLongGap);
    total_.rows_with_z += count(1, Chunk::kNoLongGap | Chunk::kWholeZ);
    for (const Chunk::Run& run : chunk_.runs(window_, Chunk::kNoLongGap)) count_z_by_lag(run);
    for (const Chunk::Run& run : chunk_.runs(1, Chunk::kNoLongGap))
      for (Index row = run.begin; row < run.end; ++row)
        total_.measured.array() += (!chunk_.samples().row(row).array().isNaN()).cast<double>();
  }

  ResultPtr finish() override { return as_result(std::move(total_)); }

 private:
  [[nodiscard]] Index count(Index length, Chunk::Flags wanted) const {
    Index windows = 0;
    for (const Chunk::Run& run : chunk_.runs(length, wanted)) windows += run.end - run.begin;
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

Statistics::Statistics(Index columns)
    : count(Vec::Zero(columns)),
      mean(count),
      least(Vec::Constant(columns, HUGE_VAL)),
      greatest(-least),
      squares(count),
      float32(count),
      part_counts(zeros(kParts, columns)),
      part_sums(part_counts) {}

// Chan, Golub and LeVeque's update, which loses nothing to an offset.
void Statistics::merge(const Statistics& other) {
  // Where both have a row, each is taken as often as its share of the samples.
  const double own = count.maxCoeff();
  const double others_share = other.count.maxCoeff() / (own + other.count.maxCoeff());
  if (sample.size() == 0) sample = other.sample;
  for (Index k = 0; k < other.sample.rows(); ++k) {
    const bool other_first = std::fmod(kGoldenRatio * (double(k) + own), 1) < others_share;
    const auto first = (other_first ? other.sample : sample).row(k);
    sample.row(k) = first.array().isNaN().select((other_first ? sample : other.sample).row(k), first);
  }
  append_gated(y_gated, other.y_gated);
  append_gated(z_gated, other.z_gated);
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

void Statistics::spread_over(Index begin, Index end, Index samples) {
  for (Index part = 0; part < kParts; ++part) {
    const Index overlap =
        std::min(end, (part + 1) * samples / kParts) - std::max(begin, part * samples / kParts);
    part_counts.row(part) = double(std::max<Index>(0, overlap)) / double(end - begin) * count;
    part_sums.row(part) = part_counts.row(part).cwiseProduct(mean.transpose());
  }
}

bool Statistics::has_columns(Index n) const {
  const auto is = [n](const Mat& a, Index rows) { return a.rows() == rows && a.cols() == n; };
  for (const Vec* values : {&count, &mean, &least, &greatest, &squares, &float32})
    if (values->size() != n) return false;
  return is(part_counts, kParts) && is(part_sums, kParts) && is(sample, kSampleRows) && y_gated.empty() &&
         z_gated.empty();
}

void Coverage::add_whole(Index count) {
  for (Index* own : {&whole_windows, &whole_rows, &windows, &rows, &rows_with_z}) *own += count;
  measured.array() += double(count);
  z_by_lag.array() += double(count);
}

Cleaning gate_for(const Statistics& s, Index first, Index count) {
  Cleaning gate{Vec::Zero(count), Vec::Ones(count), Vec::Constant(count, HUGE_VAL)};
  std::vector<double> values;
  for (Index k = 0, j = first; k < count; ++k, ++j) {
    if (!(s.greatest[j] > s.least[j])) continue;
    values.clear();
    for (double value : s.sample.col(j))
      if (!std::isnan(value)) values.push_back(value);
    if (values.empty()) values.push_back(s.mean[j]);
    const auto middle = values.begin() + size_of(values) / 2;
    std::nth_element(values.begin(), middle, values.end());
    const double centre = gate.centre[k] = *middle;
    for (double& value : values) value = std::abs(value - centre);
    double size = size_of_deviations(values);
    // A unit that never fires in the sample has spikes of about the sum of their squares over their sum.
    const double offset = std::abs(s.mean[j] - centre);
    if (size == 0) size = std::min(offset + s.squares[j] / s.count[j] / offset, s.greatest[j] - s.least[j]);
    gate.size[k] = size;
    gate.limit[k] = kFar * size;
  }
  return gate;
}

WorkerPtr StatisticsRequest::worker(const Assignment& assignment) const {
  return std::make_unique<StatisticsWorker>(*this, assignment.recording);
}

WorkerPtr CoverageRequest::worker(const Assignment& assignment) const {
  return std::make_unique<CoverageWorker>(reading, assignment.recording);
}

}  // namespace psidx
