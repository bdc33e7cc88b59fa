// The passes that run a model: to sum what its read-outs are regressed on, and to apply them.
#include "base/interrupt.hpp"
#include "linalg/incremental_qr.hpp"
#include "passes/workers.hpp"

namespace psidx {
namespace {

class RegressionWorker : public Worker {
 public:
  RegressionWorker(const Pass& pass, const Recording& recording)
      : Worker(pass, recording),
        states_(pass.state_width()),
        d_(pass.width()),
        later_(d_ - pass.ny()),
        n_(states_ + d_ + pass.leads * later_ + 1),
        ones_(Vec::Ones(pass.layout.longest)) {
    if (pass.triangular)
      triangle_.emplace(n_, n_);
    else
      summary_.products = Mat::Zero(n_, n_);
  }

  void take(Index chunk) override {
    chunk_.read(chunk);
    chunk_.run();
    chunk_.settle();
    const auto wanted = static_cast<unsigned char>(chunk_.usable() | (pass_.whole_z ? Chunk::kWholeZ : 0));
    // Runs that touch are joined, so that short trials make one long product.
    Index begin = 0, end = 0;
    for (const Chunk::Span& span : chunk_.spans())
      for (const Chunk::Run& run : chunk_.runs(span, pass_.leads + 1, wanted)) {
        if (run.begin != end) add(begin, end), begin = run.begin;
        end = run.end;
      }
    add(begin, end);
  }

  Summary finish() override {
    if (triangle_) summary_.factor = triangle_->finish();
    return Worker::finish();
  }

 private:
  void add(Index begin, Index end) {
    if (pass_.triangular) {
      for (Index t = begin; t < end; ++t) hold(t);
      return;
    }
    Mat& sums = summary_.products;
    for (Index at = begin; at < end; at += 256) {
      if (n_ > 200) checkpoint();
      const Index count = std::min<Index>(256, end - at);
      const In x = chunk_.states().middleRows(at, count), samples = chunk_.samples().middleRows(at, count);
      add_upper_product(sums.topLeftCorner(states_, states_), x, x);
      add_product(sums.block(0, states_, states_, d_), x.t(), samples);
      sums.col(n_ - 1).head(states_) += apply(x.t(), ones_);
      if (!pass_.sample_gram) continue;
      add_upper_product(sums.block(states_, states_, d_, d_), samples, samples);
      sums.col(n_ - 1).segment(states_, d_) += apply(samples.t(), ones_);
      sums(n_ - 1, n_ - 1) += double(count);
    }
  }

  void hold(Index t) {
    double* to = std::copy_n(&chunk_.states()(t, 0), states_, triangle_->next());
    to = std::copy_n(&chunk_.samples()(t, 0), d_, to);
    for (Index l = 1; l <= pass_.leads; ++l)
      to = std::copy_n(&chunk_.samples()(t + l, pass_.ny()), later_, to);
    *to = 1;
  }

  Index states_, d_, later_, n_;
  Vec ones_;
  std::optional<IncrementalQr> triangle_;
};

class EstimatesWorker : public Worker {
 public:
  EstimatesWorker(const Pass& pass, const Recording& recording, const Sink& sink)
      : Worker(pass, recording), sink_(sink), out_(pass.layout.longest, pass.readout.constant.size()) {}

  void take(Index chunk) override {
    chunk_.read(chunk);
    chunk_.run();
    auto out = out_.topRows(chunk_.samples().rows());
    for (Index j = 0; j < out.cols(); ++j) out(0, j) = pass_.readout.constant[j];
    for (Index done = 1; done < out.rows(); done *= 2)
      std::copy_n(out.data(), std::min(done, out.rows() - done) * out.cols(), &out(done, 0));
    chunk_.add_readout(out, 1);
    for (const Chunk::Span& span : chunk_.spans())
      sink_(span.piece.trial, span.piece.begin, view(out_).slice(span.own_begin(), span.own_end()));
  }

 private:
  const Sink& sink_;
  Mat out_;
};

}  // namespace

WorkerPtr regression_worker(const Pass& pass, const Recording& recording) {
  return std::make_unique<RegressionWorker>(pass, recording);
}

WorkerPtr estimates_worker(const Pass& pass, const Recording& recording, const Sink& sink) {
  return std::make_unique<EstimatesWorker>(pass, recording, sink);
}

}  // namespace psidx
