// The Gram matrix of a bank's features, from a few of its blocks.
//
// Neighbouring filters of the unscaled cascade are tied, whatever y is:
//
//   s_j[k] + p_{j-1} s_{j-1}[k]  =  p_j s_j[k-1] + s_{j-1}[k-1],        or  L s[k] = M s[k-1]
//
// and likewise L t[k-1] = M t[k].
//
// Over runs of consecutive samples, a sum at k - 1 is that at k plus the runs' edges E. So, by blocks,
//
//   L (s s') L' = M (s s' + E) M'        M (t t') M' = L (t t' + E) L'        L (s t') M' = M (s t' + E) L'
//
// Entry (i, j) of each ties four neighbouring blocks, and gives one of them from the other three.
#include "base/interrupt.hpp"
#include "tune/bank.hpp"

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
  BankWorker(const BankRequest& request, const Recording& recording)
      : request_(request),
        chunk_(request.reading, recording),
        states_(request.recursions, request.reading, chunk_),
        n_(request.reading.ns()),
        side_(request.bank.size() * n_),
        targets_(1 + request.reading.nz() + request.estimates.constant.size()),
        estimates_(request.reading.layout.longest, request.estimates.constant.size()),
        s_(kBatch + 1, side_),
        t_(kBatch + 1, side_),
        samples_(2 * side_ + targets_),
        before_runs_(2 * side_),
        ends_of_runs_(2 * side_),
        sums_{Mat::Zero(n_, n_), Mat::Zero(n_, side_), Mat::Zero(n_, side_), zeros(2 * side_, 2 * side_),
              Mat::Zero(targets_, 2 * side_ + targets_)} {}

  void add_chunk(Index chunk) override {
    chunk_.read(chunk);
    if (estimates_.cols() > 0) {
      fill_rows(estimates_, request_.estimates.constant);
      states_.estimate(request_.estimates, estimates_.topRows(chunk_.rows()));
    }
    chunk_.zero_holes();
    for (const Chunk::Span& span : chunk_.spans()) add_span(span);
  }

  ResultPtr finish() override {
    flush_samples();
    flush_edges(before_runs_);
    flush_edges(ends_of_runs_);
    return as_result(std::move(sums_));
  }

 private:
  void step(Index row, const double* before, double* after) {
    request_.bank.step(&chunk_.samples()(row, 0), n_, before, after);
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
  void add_span(const Chunk::Span& span) {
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
    const Chunk::Flags wanted = request_.whole_z ? Chunk::kNoLongGap | Chunk::kWholeZ : Chunk::kNoLongGap;
    return row >= span.own_begin() && row < span.own_end() && chunk_.has(row, wanted);
  }

  double* copy_features(Batch& batch, Index i) {
    return std::copy_n(&t_(i, 0), side_, std::copy_n(&s_(i, 0), side_, &batch.rows(batch.count++, 0)));
  }

  void add_sample(Index row, Index i) {
    double* to = copy_features(samples_, i);
    *to++ = 1;
    to = std::copy_n(&chunk_.samples()(row, n_), request_.reading.nz(), to);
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
    add_product(sums_.last_column, samples_.columns(2 * side_ - n_, n_).t(), samples_.columns(0, side_));
    add_product(sums_.with_targets, samples_.columns(2 * side_, targets_).t(),
                samples_.columns(0, 2 * side_ + targets_));
    samples_.count = 0;
  }

  void flush_edges(Batch& edges) {
    const In rows = edges.columns(0, 2 * side_);
    add_upper_product(sums_.edges, rows, rows, &edges == &before_runs_ ? 1 : -1);
    edges.count = 0;
  }

  const BankRequest& request_;
  Chunk chunk_;
  ChunkStates states_;
  Index n_, side_, targets_;  // the widths of [y, u], of s or t, and of the targets
  Mat estimates_, s_, t_;
  Batch samples_, before_runs_, ends_of_runs_;
  BankSums sums_;
};

/// Row j of L or M: its entries in columns j - 1 and j.
using Pair = Eigen::Vector2d;

class Blocks {
 public:
  /// The features s and t follow the first row and column of `gram`.
  Blocks(const Bank& bank, const Mat& edges, Mat& gram)
      : poles_(bank.poles), n_(edges.rows() / 2 / bank.size()), edges_(edges), gram_(gram) {}

  /// Filters are numbered through s and then t.
  [[nodiscard]] auto at(Index i, Index j) { return gram_.block(1 + i * n_, 1 + j * n_, n_, n_); }
  [[nodiscard]] auto edge(Index i, Index j) const { return edges_.block(i * n_, j * n_, n_, n_); }
  [[nodiscard]] Pair L(Index j) const { return {poles_[(j - 1) % poles_.size()], 1}; }
  [[nodiscard]] Pair M(Index j) const { return {1, poles_[j % poles_.size()]}; }

  /// Solves entry (i, j) of  P G Q' = R (G + E) S'  for the block G(i, unknown), which is still zero.
  void solve(Index i, Index j, Index unknown, const Pair& P, const Pair& Q, const Pair& R, const Pair& S) {
    const Eigen::Matrix2d on_edges = R * S.transpose();
    const Eigen::Matrix2d on_gram = P * Q.transpose() - on_edges;
    // Row by row, so that the sum stays in the cache.
    Eigen::RowVectorXd rest(n_);
    for (Index row = 0; row < n_; ++row) {
      rest.setZero();
      for (Index a : {0, 1})
        for (Index b : {0, 1})
          rest += on_edges(a, b) * edge(i - 1 + a, j - 1 + b).row(row) -
                  on_gram(a, b) * at(i - 1 + a, j - 1 + b).row(row);
      at(i, unknown).row(row) = rest * (1 / on_gram(1, unknown - j + 1));
    }
  }

 private:
  const Vec& poles_;
  Index n_;
  const Mat& edges_;
  Mat& gram_;
};

/// Writes the upper triangle of the Gram matrix of the unscaled [s, t], in one that is zero.
void fill_unscaled(const Bank& bank, const BankSums& sums, Mat& gram) {
  const Index B = bank.size();
  const Index n = sums.yy.rows();

  Blocks g(bank, sums.edges, gram);

  gram.block(1, 1 + B * n, n, B * n) = sums.first_row;
  gram.block(1, 1 + (2 * B - 1) * n, B * n, n) = sums.last_column.transpose();
  for (Index i = 1; i < B; ++i) {
    checkpoint();
    for (Index j = 2 * B - 1; j > B; --j) g.solve(i, j, j - 1, g.L(i), g.M(j), g.M(i), g.L(j));
  }

  // s_0[k] = t_0[k-1] = y[k], so the ties lead from s t' to the first columns of s s' and t t'.
  g.at(0, 0) = sums.yy;
  g.at(B, B) = sums.yy - g.edge(B, B);
  for (Index i = 1; i < B; ++i) {
    const double p = bank.poles[i];
    const double before = bank.poles[i - 1];
    g.at(i, 0) =
        p * (g.at(i, B) + g.edge(i, B)) + g.at(i - 1, B) + g.edge(i - 1, B) - before * g.at(i - 1, 0);
    g.at(B + i, B) = (p * g.at(0, B + i) + g.at(0, B + i - 1)).transpose() - g.edge(B + i, B) -
                     before * (g.at(B + i - 1, B) + g.edge(B + i - 1, B));
    g.at(0, i) = g.at(i, 0).transpose();
    g.at(B, B + i) = g.at(B + i, B).transpose();
  }
  for (Index i = 1; i < B; ++i) {
    checkpoint();
    for (Index j = 1; j < B; ++j) {
      g.solve(i, j, j, g.L(i), g.L(j), g.M(i), g.M(j));
      g.solve(B + i, B + j, B + j, g.M(i), g.M(j), g.L(i), g.L(j));
    }
  }
}

}  // namespace

BankRequest::BankRequest(const Runner& run, const Screened& data, const Slices& trials, Bank of)
    : Request(data.reading), bank(std::move(of)), whole_z(data.gaps.whole_z) {
  reading.lay_out({}, run.execution(), 0, 0);
  reading.layout = Layout(trials, reading.layout.rows, std::max(bank.memory(), data.reading.layout.halo));
  if (whole_z)
    reading.weights.resize(0);
  else
    reading.weights.head(reading.ns()).setOnes();
}

std::optional<Influence> BankRequest::influence(double forgotten) const {
  const std::optional<Influence> of_estimates = influence_of(recursions, forgotten, 0);
  if (!of_estimates) return std::nullopt;
  const Index lags = std::max(of_estimates->lags, bank.memory(forgotten)) + bank.size();
  return Influence{lags, lags};
}

WorkerPtr BankRequest::worker(const Assignment& assignment) const {
  return std::make_unique<BankWorker>(*this, assignment.recording);
}

Mat bank_gram(const Bank& bank, BankSums sums) {
  const Index n = sums.yy.rows();
  const Index p = sums.edges.rows();
  const Index others = sums.with_targets.rows() - 1;
  mirror_upper(sums.yy);
  mirror_upper(sums.edges);
  Mat gram = zeros(1 + p + others, 1 + p + others);
  fill_unscaled(bank, sums, gram);
  const Mat& targets = sums.with_targets;
  gram.row(0) << targets(0, p), targets.row(0).head(p), targets.row(0).tail(others);
  gram.block(1, 1 + p, p, others) = targets.bottomLeftCorner(others, p).transpose();
  gram.bottomRightCorner(others, others) = targets.bottomRightCorner(others, others);
  mirror_upper(gram);

  const Vec filter_scales = bank.scales();
  Vec scales = Vec::Ones(gram.rows());
  for (Index k = 0; k < p; ++k) scales[1 + k] = filter_scales[k / n % bank.size()];
  for (Index k = 0; k < gram.rows(); ++k) gram.row(k).array() *= scales[k] * scales.array().transpose();
  return gram;
}

}  // namespace psidx
