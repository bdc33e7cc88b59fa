#include "base/interrupt.hpp"
#include "linalg/incremental_qr.hpp"
#include "passes/pass.hpp"
#include "passes/states.hpp"

namespace psidx {
namespace {

/// Rows that stay in the cache while all their products are formed.
constexpr Index kProductRows = 256;
/// With fewer features, a whole chunk takes too little time to check for an interrupt within it.
constexpr Index kSlowFeatures = 200;

/// Edges that wait for one matrix product.
constexpr Index kEdgeBatch = 32;

class StateLagSummer {
 public:
  StateLagSummer(Index nx, Index window, Index channels)
      : sums_{Mat::Zero(nx, channels), Mat::Zero(nx, (window - 1) * channels)},
        states_(kEdgeBatch, nx),
        edges_(kEdgeBatch, sums_.edges.cols()),
        window_(window) {}

  /// The rows are those of a chunk.
  void add(const Chunk::Run& run, In x, In samples) {
    add_product(sums_.last, In(x.slice(run.begin, run.end)).t(),
                samples.slice(run.begin + window_ - 1, run.end + window_ - 1));
    if (run.opens) add_edge(x, samples, run.begin, -1);
    if (run.closes) add_edge(x, samples, run.end, 1);
  }

  StateLags finish() {
    flush();
    return std::move(sums_);
  }

 private:
  void add_edge(In x, In samples, Index row, double sign) {
    for (Index i = 0; i < x.cols; ++i) states_(waiting_, i) = sign * x(row, i);
    std::copy_n(samples.data + row * samples.row_stride, edges_.cols(), &edges_(waiting_, 0));
    if (++waiting_ == kEdgeBatch) flush();
  }

  void flush() {
    add_product(sums_.edges, states_.topRows(waiting_).transpose(), edges_.topRows(waiting_));
    waiting_ = 0;
  }

  StateLags sums_;
  Mat states_, edges_;
  Index window_, waiting_ = 0;
};

class RegressionWorker : public Worker {
 public:
  RegressionWorker(const RegressionPass& pass, const Assignment& assignment)
      : pass_(pass),
        chunk_(assignment.chunk_for(pass.reading)),
        states_(pass.recursions, pass.reading, *chunk_),
        nx_(pass.recursions.state_width()),
        d_(pass.reading.width()),
        n_(pass.features()),
        ones_(Vec::Ones(kProductRows)) {
    if (pass.form == RegressionPass::Form::factor)
      qr_.emplace(n_, n_);
    else
      gram_ = Mat::Zero(n_, n_);
    if (pass.with_lags) lags_.emplace(nx_, pass.reading.window, d_);
  }

  void take(Index chunk) override {
    chunk_->read(chunk);
    states_.run();
    chunk_->zero_holes();
    const Chunk::Flags wanted = pass_.whole_z ? chunk_->usable() | Chunk::kWholeZ : chunk_->usable();
    // Runs that touch are joined, so that short trials make one long product.
    Index begin = 0;
    Index end = 0;
    for (const Chunk::Span& span : chunk_->spans())
      for (const Chunk::Run& run : chunk_->runs(span, pass_.leads + 1, wanted)) {
        if (run.begin != end) {
          add_rows(begin, end);
          begin = run.begin;
        }
        end = run.end;
      }
    add_rows(begin, end);
    if (!lags_) return;
    for (const Chunk::Span& span : chunk_->spans())
      for (const Chunk::Run& run : chunk_->runs(span, pass_.reading.window, Chunk::kWhole))
        lags_->add(run, states_.states(), chunk_->samples());
  }

  Summary finish() override {
    return RegressionSums{std::move(gram_), qr_ ? qr_->finish() : Mat(),
                          lags_ ? lags_->finish() : StateLags()};
  }

 private:
  void add_rows(Index begin, Index end) {
    if (qr_)
      for (Index t = begin; t < end; ++t) add_to_factor(t);
    else
      for (Index at = begin; at < end; at += kProductRows) add_to_gram(at, std::min(kProductRows, end - at));
  }

  void add_to_gram(Index at, Index count) {
    if (n_ > kSlowFeatures) checkpoint();
    const In x = states_.states().middleRows(at, count);
    const In samples = chunk_->samples().middleRows(at, count);
    const Index known = pass_.known;
    const Index others = nx_ - known;
    const In rest = states_.states().block(at, known, count, others);
    add_product(gram_.block(0, known, known, others), In(x.t().slice(0, known)), rest);
    add_upper_product(gram_.block(known, known, others, others), rest, rest);
    add_product(gram_.block(known, nx_, others, d_), rest.t(), samples);
    gram_.col(n_ - 1).head(nx_) += apply(x.t(), ones_);
    if (pass_.form == RegressionPass::Form::state_rows) return;
    add_upper_product(gram_.block(nx_, nx_, d_, d_), samples, samples);
    gram_.col(n_ - 1).segment(nx_, d_) += apply(samples.t(), ones_);
    gram_(n_ - 1, n_ - 1) += double(count);
  }

  void add_to_factor(Index t) {
    const Index ny = pass_.reading.ny();
    double* to = std::copy_n(&states_.states()(t, 0), nx_, qr_->next());
    to = std::copy_n(&chunk_->samples()(t, 0), d_, to);
    for (Index l = 1; l <= pass_.leads; ++l) to = std::copy_n(&chunk_->samples()(t + l, ny), d_ - ny, to);
    *to = 1;
  }

  const RegressionPass& pass_;
  std::shared_ptr<Chunk> chunk_;
  ChunkStates states_;
  Index nx_, d_, n_;  // states, samples' columns, and all features
  Vec ones_;
  Mat gram_;
  std::optional<IncrementalQr> qr_;
  std::optional<StateLagSummer> lags_;
};

}  // namespace

void RegressionSums::merge(const RegressionSums& other) {
  gram += other.gram;
  state_lags.last += other.state_lags.last;
  state_lags.edges += other.state_lags.edges;
  if (factor.size()) qr_update_copy(factor, other.factor);
}

WorkerPtr make_worker(const RegressionPass& pass, const Assignment& assignment) {
  return std::make_unique<RegressionWorker>(pass, assignment);
}

}  // namespace psidx
