// What each kind of pass does with a chunk. One worker serves one thread.
#pragma once

#include "passes/chunk.hpp"
#include "psidx/decode.hpp"

namespace psidx {

class Worker {
 public:
  Worker(const Pass& pass, const Recording& recording)
      : pass_(pass), recording_(recording), chunk_(pass, recording) {}
  virtual ~Worker() = default;

  virtual void take(Index chunk) = 0;
  virtual Summary finish() { return std::move(summary_); }

 protected:
  const Pass& pass_;
  const Recording& recording_;
  Chunk chunk_;
  Summary summary_;
};

using WorkerPtr = std::unique_ptr<Worker>;

[[nodiscard]] WorkerPtr survey_worker(const Pass& pass, const Recording& recording);
[[nodiscard]] WorkerPtr statistics_worker(const Pass& pass, const Recording& recording);
[[nodiscard]] WorkerPtr coverage_worker(const Pass& pass, const Recording& recording);
/// `samples` is about how many it will take, which decides how the sums are best formed.
[[nodiscard]] WorkerPtr moments_worker(const Pass& pass, const Recording& recording, Index samples);
[[nodiscard]] WorkerPtr triangle_worker(const Pass& pass, const Recording& recording, Index samples);
[[nodiscard]] WorkerPtr regression_worker(const Pass& pass, const Recording& recording);
[[nodiscard]] WorkerPtr estimates_worker(const Pass& pass, const Recording& recording, const Sink& sink);

}  // namespace psidx
