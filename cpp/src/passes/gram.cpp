#include "passes/gram.hpp"

#include <algorithm>

#include "base/interrupt.hpp"
#include "linalg/triangular.hpp"
#include "passes/spectra.hpp"

namespace psidx {
namespace {

/// Rows that stay in the cache while all their products are formed.
constexpr Index kProductRows = 256;
/// With fewer features, a whole chunk takes too little time to check for an interrupt within it.
constexpr Index kSlowFeatures = 200;

/// What the forms share: a chunk, and the states of its rows.
class StatesWorker : public Worker {
 protected:
  StatesWorker(const GramRequest& request, const Assignment& assignment)
      : request_(request),
        chunk_(assignment.chunk_for(request.reading)),
        states_(request.recursions, request.reading, *chunk_),
        nx_(request.recursions.state_width()),
        d_(request.reading.width()) {}

  /// Calls visit(begin, end) for the rows that start `length` usable ones. Runs that touch are joined, so
  /// that short trials make one long product.
  void for_each_run(Index length, const std::function<void(Index, Index)>& visit) {
    states_.run();
    chunk_->zero_holes();
    const Chunk::Flags wanted = request_.whole_z ? chunk_->usable() | Chunk::kWholeZ : chunk_->usable();
    Index begin = 0;
    Index end = 0;
    for (const Chunk::Run& run : chunk_->runs(length, wanted)) {
      if (run.begin != end) visit(std::exchange(begin, run.begin), end);
      end = run.end;
    }
    visit(begin, end);
  }

  const GramRequest& request_;
  std::shared_ptr<Chunk> chunk_;
  ChunkStates states_;
  Index nx_, d_;  // the columns of the states, and of the samples
  GramSums sums_;
};

class GramWorker : public StatesWorker {
 public:
  GramWorker(const GramRequest& request, const Assignment& assignment)
      : StatesWorker(request, assignment), n_(request.columns()), ones_(Vec::Ones(kProductRows)) {
    sums_.gram.setZero(n_, n_);
    if (request.with_pairs) sums_.pairs.setZero(d_, d_);
    if (!request.with_lags) return;
    sums_.last_lag.setZero(nx_, d_);
    sums_.edges.setZero(nx_, (request.reading.window - 1) * d_);
  }

  void add_chunk(Index chunk) override {
    chunk_->read(chunk);
    if (request_.with_pairs) add_pairs();
    for_each_run(1, [&](Index begin, Index end) {
      for (Index at = begin; at < end; at += kProductRows) add_rows(at, std::min(kProductRows, end - at));
    });
    if (request_.with_lags) add_lags();
  }

  ResultPtr finish() override { return as_result(std::move(sums_)); }

 private:
  void add_rows(Index at, Index count) {
    if (n_ > kSlowFeatures) checkpoint();
    Mat& gram = sums_.gram;
    const In x = states_.states().middleRows(at, count);
    const In samples = chunk_->samples().middleRows(at, count);
    const Index known = request_.known;
    const Index others = nx_ - known;
    const In rest = x.columns(known, nx_);
    add_product(gram.block(0, known, known, others), x.t().slice(0, known), rest);
    add_upper_product(gram.block(known, known, others, others), rest, rest);
    add_product(gram.block(known, nx_, others, d_), rest.t(), samples);
    gram.col(n_ - 1).head(nx_) += apply(x.t(), ones_);
    if (request_.form == GramRequest::Form::state_rows) return;
    add_upper_product(gram.block(nx_, nx_, d_, d_), samples, samples);
    gram.col(n_ - 1).segment(nx_, d_) += apply(samples.t(), ones_);
    gram(n_ - 1, n_ - 1) += double(count);
  }

  /// The reading must have no halo.
  void add_pairs() {
    if (!chunk_->samples().hasNaN()) return void(sums_.pairs.array() += double(chunk_->rows()));
    const Mat measured = chunk_->samples().array().isFinite().cast<double>();
    add_upper_product(sums_.pairs, measured, measured);
  }

  void add_lags() {
    const Index window = request_.reading.window;
    Indices heads, tails;
    for (const Chunk::Run& run : chunk_->runs(window, Chunk::kWhole)) {
      const Index count = run.end - run.begin;
      add_product(sums_.last_lag, states_.states().middleRows(run.begin, count).transpose(),
                  chunk_->samples().middleRows(run.begin + window - 1, count));
      if (run.opens) heads.push_back(run.begin);
      if (run.closes) tails.push_back(run.end);
    }
    const View edges(chunk_->samples().data(), chunk_->rows(), sums_.edges.cols(), d_,
                     1);  // its rows overlap
    add_product(sums_.edges, pick_rows(states_.states(), tails).transpose(), pick_rows(edges, tails));
    add_product(sums_.edges, pick_rows(states_.states(), heads).transpose(), pick_rows(edges, heads), -1);
  }

  Index n_;  // all features
  Vec ones_;
};

class FactorWorker : public StatesWorker {
 public:
  FactorWorker(const GramRequest& request, const Assignment& assignment)
      : StatesWorker(request, assignment), qr_(request.columns(), request.columns()) {}

  void add_chunk(Index chunk) override {
    chunk_->read(chunk);
    for_each_run(request_.leads + 1, [&](Index begin, Index end) {
      for (Index t = begin; t < end; ++t) add_row(t);
    });
  }

  ResultPtr finish() override {
    sums_.factor = qr_.finish();
    return as_result(std::move(sums_));
  }

 private:
  void add_row(Index t) {
    const Index ny = request_.reading.ny();
    double* to = std::copy_n(&states_.states()(t, 0), nx_, qr_.next());
    to = std::copy_n(&chunk_->samples()(t, 0), d_, to);
    for (Index l = 1; l <= request_.leads; ++l) to = std::copy_n(&chunk_->samples()(t + l, ny), d_ - ny, to);
    *to = 1;
  }

  IncrementalQr qr_;
};

/// The stride that takes the fewest flops for about this many samples.
Index choose_stride(const GramRequest& request, Index samples) {
  constexpr double kWidestFactor = 4000;  // 128 MB
  constexpr double kClearSaving = 0.97;
  const Layout& layout = request.reading.layout;
  const double w = double(request.reading.window);
  const double d = double(request.reading.width());
  const double q = double(request.pivots);
  const double piece_length = double(layout.samples) / double(layout.pieces.size());
  const double windows_in_run = layout.split ? piece_length : std::max(1.0, piece_length - w + 1);
  const double runs = double(samples) / piece_length;
  const double row_cost = 2 * q * q + 4 * q * (double(request.entries.size()) - q);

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

/// Consecutive windows overlap: `stride` of them lie within one window that is stride - 1 samples longer. So
/// only every stride-th longer window is factored, and the rows of that factor then stand in for all of them.
class WindowsWorker : public StatesWorker {
 public:
  WindowsWorker(const GramRequest& request, const Assignment& assignment)
      : StatesWorker(request, assignment),
        window_(request.reading.window),
        stride_(choose_stride(request, assignment.samples)),
        windows_(request.pivots, request.columns()) {}

  void add_chunk(Index chunk) override {
    const Index size = (window_ + stride_ - 1) * d_;
    chunk_->read(chunk);
    for_each_run(window_, [&](Index t, Index end) {
      for (; stride_ > 1 && t + stride_ <= end; t += stride_) {
        if (!longer_) longer_.emplace(size, size);
        std::copy_n(&chunk_->samples()(t, 0), size, longer_->next());
      }
      for (; t < end; ++t) add_window(&chunk_->samples()(t, 0));
    });
  }

  ResultPtr finish() override {
    if (longer_) {
      const Mat rows = longer_->finish();
      for (Index shift = 0; shift < stride_; ++shift)
        for (Index i = 0; i < (shift + window_) * d_; ++i) add_window(&rows(i, shift * d_));
    }
    sums_.factor = windows_.finish();
    return as_result(std::move(sums_));
  }

 private:
  void add_window(const double* window) {
    double* row = windows_.next();
    for (Index entry : request_.entries) *row++ = window[entry];
  }

  Index window_, stride_;
  IncrementalQr windows_;
  std::optional<IncrementalQr> longer_;
};

/// Its results have each channel's samples together.
class WhitenedWorker : public StatesWorker {
 public:
  WhitenedWorker(const GramRequest& request, const Assignment& assignment)
      : StatesWorker(request, assignment),
        window_(request.reading.window),
        ns_(request.reading.ns()),
        taps_(window_, ns_),
        spectra_(window_, 2 * ns_, assignment.samples) {
    sums_.gram = zeros(request.columns(), request.columns());
    for (Index j = 0; j < ns_; ++j) taps_.col(j) = request.whitening[j].rightCols(1);
  }

  void add_chunk(Index chunk) override {
    chunk_->read(chunk);
    Indices heads, tails;
    for (const Chunk::Run& run : chunk_->runs(window_, Chunk::kWhole)) {
      const Index count = run.end - run.begin;
      const auto Y = chunk_->y_and_u().middleRows(run.begin, count + window_ - 1);
      Mat both = beside(zeros(Y.rows(), ns_), Y);  // w is in its window's first row
      for (Index t = 0; t < count; ++t)
        for (Index a = 0; a < window_; ++a) both.row(t).head(ns_) += taps_.row(a).cwiseProduct(Y.row(t + a));
      spectra_.add(both.data(), count);
      if (run.opens) heads.push_back(run.begin);
      if (run.closes) tails.push_back(run.end);
    }
    add_edges(heads, 1);
    add_edges(tails, -1);
  }

  ResultPtr finish() override {
    Mat lags = zeros(2 * ns_, 2 * ns_ * window_);
    spectra_.finish(lags);
    sums_.last_lag.resize(ns_ * window_, ns_);
    for (Index k = 0; k < ns_ * window_; ++k)
      sums_.last_lag.row(k) = lags.col((2 * (k % window_) + 1) * ns_ + k / window_).head(ns_);
    return as_result(std::move(sums_));
  }

 private:
  void add_edges(const Indices& rows, double sign) {
    const Index n = window_ - 1;
    Mat edges = zeros(size_of(rows), ns_ * window_), Y(edges.rows(), n);
    for (Index j = 0; j < ns_; ++j) {
      for (Index k = 0; k < Y.rows(); ++k) Y.row(k) = chunk_->samples().col(j).segment(rows[k], n);
      assign_product(edges.middleCols(j * window_, n), Y, request_.whitening[j].topLeftCorner(n, n));
    }
    add_upper_product(sums_.gram, edges, edges, sign);
  }

  Index window_, ns_;
  Mat taps_;  // w is the sum of these times the window's rows
  Spectra spectra_;
};

}  // namespace

void GramSums::merge(const GramSums& other) {
  gram += other.gram;
  pairs += other.pairs;
  last_lag += other.last_lag;
  edges += other.edges;
  if (factor.size()) qr_update_copy(factor, other.factor);
}

Index GramRequest::columns() const {
  if (form == Form::windows) return size_of(entries);
  if (form == Form::whitened) return reading.window * reading.ns();
  return recursions.state_width() + reading.width() + leads * (reading.nu() + reading.nz()) + 1;
}

WorkerPtr GramRequest::worker(const Assignment& assignment) const {
  if (form == Form::windows) return std::make_unique<WindowsWorker>(*this, assignment);
  if (form == Form::whitened) return std::make_unique<WhitenedWorker>(*this, assignment);
  if (form == Form::factor) return std::make_unique<FactorWorker>(*this, assignment);
  return std::make_unique<GramWorker>(*this, assignment);
}

}  // namespace psidx
