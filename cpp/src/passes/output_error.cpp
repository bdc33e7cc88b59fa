#include <cmath>

#include "base/interrupt.hpp"
#include "passes/chunk.hpp"
#include "passes/pass.hpp"
#include "steps/output_error.hpp"

namespace psidx {
namespace {

/// Rows of features that stay in the cache while their products are formed.
constexpr Index kTileRows = 128;

class OutputErrorWorker : public Worker {
 public:
  OutputErrorWorker(const OutputErrorPass& pass, const Recording& recording)
      : pass_(pass),
        layout_(pass.reading.layout),
        chunk_(pass.reading, recording),
        n_(pass.system.states()),
        nu_(pass.system.nu()),
        ny_(pass.reading.ny()),
        direct_(pass.system.D.cols()),
        m_(n_ * (nu_ + 2)),
        blocks_(2, n_),
        drive_(pass.system.B.transpose()),
        to_outputs_(beside(pass.system.C, pass.system.D).transpose()),
        features_(Mat::Ones(kTileRows + 1, pass.features())),
        targets_(kTileRows, direct_ + ny_) {
    for (Index b = 0; b < n_; b += 2) blocks_.middleCols(b, 2) = pass.system.A.block(b, b, 2, 2);
    Index position = 0;
    for (const Slice& slice : layout_.slices) {
      positions_.push_back(position - slice.begin);
      position += slice.length();
    }
    if (pass.ends_only) return;
    sums_.products.assign(OutputErrorSums::kStretches, Mat::Zero(direct_ + ny_, pass.features()));
    sums_.edges.setZero(m_, m_);
    sums_.squares = sums_.counts = Vec::Zero(ny_);
  }

  void take(Index chunk) override {
    chunk_.read(chunk);
    for (const Chunk::Span& span : chunk_.spans()) {
      const Slice& slice = layout_.slices[span.piece.slice];
      const bool goes_on = span.piece.end < slice.end;
      if (pass_.ends_only && !goes_on) continue;
      auto state = features_.row(0).head(m_);
      state.setZero();
      if (span.piece.begin == slice.begin) {
        state.tail(n_) = pass_.x0.row(span.piece.slice);
        if (!pass_.ends_only) add_edge(1);
      } else if (!pass_.ends_only) {
        state = pass_.starts.at(span.id);
      }
      run(span);
      if (pass_.ends_only) sums_.ends[span.id] = state;
      if (!goes_on) add_edge(-1);
    }
  }

  Summary finish() override { return std::move(sums_); }

 private:
  /// The features' first row holds their start, and is left holding their end.
  void run(const Chunk::Span& span) {
    const Index stretch_rows = (layout_.samples - 1) / OutputErrorSums::kStretches + 1;
    for (Index done = 0, rows = 0; done < span.rows(); done += rows) {
      checkpoint();
      const Index position = positions_[span.piece.slice] + span.piece.begin + done;
      rows = std::min({kTileRows, span.rows() - done, stretch_rows - position % stretch_rows});
      const auto samples = chunk_.samples().middleRows(span.at + done, rows);
      features_.block(0, m_, rows, nu_) = samples.rightCols(nu_);
      assign_product(features_.block(1, m_ - n_, rows, n_), samples.rightCols(nu_), drive_);
      for (Index k = 0; k < rows; ++k) advance(&features_(k, 0), &features_(k + 1, 0));
      if (!pass_.ends_only) add_errors(samples.leftCols(ny_), sums_.products[position / stretch_rows]);
      features_.row(0).head(m_) = features_.row(rows).head(m_);
    }
  }

  /// One step of sensitivities_of(), a block at a time. The next x holds B u already.
  void advance(const double* now, double* next) const {
    const Index n = n_;
    const Index nu = nu_;
    const double* x = now + m_ - n;
    const double* u = now + m_;
    for (Index b = 0; b < n; b += 2) {
      const double s = blocks_(0, b);
      const double d = blocks_(0, b + 1);
      const double a = blocks_(1, b + 1);
      Index at = b;
      for (Index j = 0; j <= nu; ++j, at += n) {
        const double first = now[at];
        const double second = now[at + 1];
        next[at] = s * first + d * second + (j < nu ? u[j] : x[b + 1]);
        next[at + 1] = first + a * second;
      }
      next[at] += s * x[b] + d * x[b + 1];
      next[at + 1] += x[b] + a * x[b + 1];
    }
  }

  void add_errors(In y, Mat& products) {
    const auto features = features_.topRows(y.rows);
    auto targets = targets_.topRows(y.rows);
    targets.leftCols(direct_) = features.rightCols(direct_);
    assign_product(targets.rightCols(ny_), features.rightCols(n_ + direct_), to_outputs_);
    for (Index k = 0; k < y.rows; ++k)
      for (Index j = 0; j < ny_; ++j) {
        const bool measured = !std::isnan(y(k, j));
        double& error = targets(k, direct_ + j);
        error = measured ? y(k, j) - error : 0;
        sums_.squares[j] += error * error;
        sums_.counts[j] += measured;
      }
    add_product(products, targets.transpose(), features);
  }

  void add_edge(double sign) {
    const In edge = features_.topLeftCorner(1, m_);
    add_product(sums_.edges, edge.t(), edge, sign);
  }

  const OutputErrorPass& pass_;
  const Layout& layout_;
  Chunk chunk_;
  Index n_, nu_, ny_, direct_;
  Index m_;                 // the features before the direct ones
  Mat blocks_;              // of A, side by side
  Mat drive_, to_outputs_;  // B' and [C D]'
  Mat features_;
  Mat targets_;        // [direct, e]
  Indices positions_;  // by slice: where its trial's row 0 would be, with the slices end to end
  OutputErrorSums sums_;
};

}  // namespace

void OutputErrorSums::merge(const OutputErrorSums& other) {
  for (std::size_t k = 0; k < products.size(); ++k) products[k] += other.products[k];
  edges += other.edges;
  squares += other.squares;
  counts += other.counts;
  ends.insert(other.ends.begin(), other.ends.end());
}

std::map<Index, Vec> join_ends(const OutputErrorPass& pass, const std::map<Index, Vec>& ends) {
  // The last two runs of features are coupled. Each of the others moves by A alone.
  const Index n = pass.system.states();
  const Index nu = pass.system.nu();
  const Mat coupled = sensitivities_of(pass.system).A.bottomRightCorner(2 * n, 2 * n);
  std::map<Index, Mat> powers;  // by length
  std::map<Index, Vec> starts;
  for (const auto& [id, end] : ends) {
    Vec& next = starts[id + 1] = end;
    if (!starts.count(id)) continue;
    const Piece& piece = pass.reading.layout.pieces[id];
    Mat& across = powers[piece.end - piece.begin];
    if (across.size() == 0) across = power(coupled, piece.end - piece.begin);
    const Vec& start = starts[id];
    for (Index j = 0; j < nu; ++j)
      next.segment(j * n, n) += apply(across.topLeftCorner(n, n), start.segment(j * n, n));
    next.tail(2 * n) += apply(across, start.tail(2 * n));
  }
  return starts;
}

WorkerPtr make_worker(const OutputErrorPass& pass, const Assignment& assignment) {
  return std::make_unique<OutputErrorWorker>(pass, assignment.recording);
}

}  // namespace psidx
