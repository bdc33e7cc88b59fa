#include "base/interrupt.hpp"
#include "passes/pass.hpp"
#include "passes/states.hpp"

namespace psidx {
namespace {

/// Rows of features that are held at once, which keeps them in the cache.
constexpr Index kBatch = 128;

/// Rows that wait for a matrix product.
struct Batch {
  explicit Batch(Index width) : rows(kBatch, width) {}

  [[nodiscard]] bool full() const { return count == kBatch; }
  [[nodiscard]] In columns(Index first, Index width) const { return rows.block(0, first, count, width); }

  Mat rows;
  Index count = 0;
};

class BankWorker : public Worker {
 public:
  BankWorker(const BankPass& pass, const Recording& recording)
      : pass_(pass),
        chunk_(pass.reading, recording),
        states_(pass.recursions, pass.reading, chunk_),
        n_(pass.reading.ns()),
        side_(pass.bank.size() * n_),
        targets_(1 + pass.reading.nz() + pass.estimates.constant.size()),
        estimates_(pass.reading.layout.longest, pass.estimates.constant.size()),
        s_(kBatch + 1, side_),
        t_(kBatch + 1, side_),
        samples_(2 * side_ + targets_),
        before_runs_(2 * side_),
        ends_of_runs_(2 * side_),
        sums_{Mat::Zero(n_, n_), Mat::Zero(n_, side_), Mat::Zero(side_, n_), Mat::Zero(2 * side_, 2 * side_),
              Mat::Zero(2 * side_ + targets_, targets_)} {}

  void take(Index chunk) override {
    chunk_.read(chunk);
    states_.run();
    chunk_.zero_holes();
    if (estimates_.cols() > 0) {
      estimates_.rowwise() = pass_.estimates.constant.transpose();
      states_.add_readout(pass_.estimates, estimates_.topRows(chunk_.rows()), 1);
    }
    for (const Chunk::Span& span : chunk_.spans()) take(span);
  }

  Summary finish() override {
    flush_samples();
    flush_edges(before_runs_);
    flush_edges(ends_of_runs_);
    return std::move(sums_);
  }

 private:
  void step(Index row, const double* before, double* after) {
    pass_.bank.step(&chunk_.samples()(row, 0), n_, before, after);
  }

  /// The bank's state after the rows from `first` toward `stop`, less that one, from `state`.
  Vec run(Vec state, Index first, Index stop) {
    Vec next(side_);
    for (Index row = first; row != stop; row += first < stop ? 1 : -1) {
      step(row, state.data(), next.data());
      state.swap(next);
    }
    return state;
  }

  /// The halos only bring the bank to its state. t runs against the order of the batches, so a first sweep
  /// notes it at the last row of each.
  void take(const Chunk::Span& span) {
    const Index batches = (span.own_end() - span.own_begin() + kBatch - 1) / kBatch;
    const auto end_of = [&](Index batch) {
      return std::min(span.own_begin() + (batch + 1) * kBatch, span.own_end());
    };
    Mat t_at_ends(batches, side_);
    t_at_ends.row(batches - 1) = run(Vec::Zero(side_), span.at + span.rows() - 1, span.own_end() - 1);
    for (Index batch = batches - 1; batch > 0; --batch)
      t_at_ends.row(batch - 1) = run(t_at_ends.row(batch), end_of(batch) - 1, end_of(batch - 1) - 1);

    // Row i of s_ and t_ is for the chunk's row begin - 1 + i.
    s_.row(0) = run(Vec::Zero(side_), span.at, span.own_begin());
    for (Index batch = 0; batch < batches; ++batch) {
      checkpoint();
      const Index begin = span.own_begin() + batch * kBatch;
      const Index count = end_of(batch) - begin;
      t_.row(count) = t_at_ends.row(batch);
      for (Index i = count; i > 0; --i) step(begin + i - 1, &t_(i, 0), &t_(i - 1, 0));
      for (Index i = 0; i < count; ++i) step(begin + i, &s_(i, 0), &s_(i + 1, 0));
      for (Index i = 0; i < count; ++i) {
        if (!counts(span, begin + i)) continue;
        if (!counts(span, begin + i - 1)) add_edge(before_runs_, i);
        add_sample(begin + i, i + 1);
        if (!counts(span, begin + i + 1)) add_edge(ends_of_runs_, i + 1);
      }
      s_.row(0) = s_.row(count);
    }
  }

  [[nodiscard]] bool counts(const Chunk::Span& span, Index row) const {
    const Chunk::Flags wanted = pass_.whole_z ? Chunk::kNoLongGap | Chunk::kWholeZ : Chunk::kNoLongGap;
    return row >= span.own_begin() && row < span.own_end() && chunk_.has(row, wanted);
  }

  double* copy_features(Batch& batch, Index i) {
    return std::copy_n(&t_(i, 0), side_, std::copy_n(&s_(i, 0), side_, &batch.rows(batch.count++, 0)));
  }

  void add_sample(Index row, Index i) {
    double* to = copy_features(samples_, i);
    *to++ = 1;
    to = std::copy_n(&chunk_.samples()(row, n_), pass_.reading.nz(), to);
    std::copy_n(estimates_.data() + row * estimates_.cols(), estimates_.cols(), to);
    if (samples_.full()) flush_samples();
  }

  void add_edge(Batch& edges, Index i) {
    copy_features(edges, i);
    if (edges.full()) flush_edges(edges);
  }

  void flush_samples() {
    const In y = samples_.columns(0, n_);
    add_upper_product(sums_.yy, y, y);
    add_product(sums_.first_row, y.t(), samples_.columns(side_, side_));
    add_product(sums_.last_column, samples_.columns(0, side_).t(), samples_.columns(2 * side_ - n_, n_));
    add_product(sums_.with_targets, samples_.columns(0, 2 * side_ + targets_).t(),
                samples_.columns(2 * side_, targets_));
    samples_.count = 0;
  }

  void flush_edges(Batch& edges) {
    const In rows = edges.columns(0, 2 * side_);
    add_upper_product(sums_.edges, rows, rows, &edges == &before_runs_ ? 1 : -1);
    edges.count = 0;
  }

  const BankPass& pass_;
  Chunk chunk_;
  ChunkStates states_;
  Index n_, side_, targets_;  // the widths of [y, u], of s or t, and of the targets
  Mat estimates_, s_, t_;
  Batch samples_, before_runs_, ends_of_runs_;
  BankSums sums_;
};

}  // namespace

WorkerPtr make_worker(const BankPass& pass, const Assignment& assignment) {
  return std::make_unique<BankWorker>(pass, assignment.recording);
}

}  // namespace psidx
