#include "passes/chunk.hpp"
#include "passes/pass.hpp"

namespace psidx {
namespace {

class CovarianceWorker : public Worker {
 public:
  CovarianceWorker(const Reading& reading, const Recording& recording)
      : chunk_(reading, recording),
        sums_{Mat::Zero(reading.ny(), reading.ny()), Mat::Zero(reading.ny(), reading.ny())} {}

  void take(Index chunk) override {
    chunk_.read(chunk);
    if (chunk_.samples().hasNaN()) {
      const Mat measured = chunk_.samples().array().isFinite().cast<double>();
      add_upper_product(sums_.counts, measured, measured);
      chunk_.zero_holes();
    } else {
      sums_.counts.array() += double(chunk_.rows());
    }
    add_upper_product(sums_.products, chunk_.samples(), chunk_.samples());
  }

  Summary finish() override { return std::move(sums_); }

 private:
  Chunk chunk_;
  PairSums sums_;
};

}  // namespace

void PairSums::merge(const PairSums& other) {
  products += other.products;
  counts += other.counts;
}

Mat PairSums::covariance() const {
  Mat out = products.cwiseQuotient(counts.cwiseMax(1));
  mirror_upper(out);
  return out;
}

WorkerPtr make_worker(const CovariancePass& pass, const Assignment& assignment) {
  return std::make_unique<CovarianceWorker>(pass.reading, assignment.recording);
}

}  // namespace psidx
