#include "passes/runner.hpp"

#include <atomic>
#include <future>

#include "base/errors.hpp"
#include "base/interrupt.hpp"
#include "base/machine.hpp"
#include "base/threads.hpp"
#include "passes/workers.hpp"

namespace psidx {
namespace {

struct Abandoned {};

WorkerPtr make_worker(const Pass& pass, const Recording& recording, Index samples, const Sink& sink) {
  if (!pass.ready()) return survey_worker(pass, recording);
  switch (pass.kind) {
    case Pass::Kind::statistics:
      return statistics_worker(pass, recording);
    case Pass::Kind::coverage:
      return coverage_worker(pass, recording);
    case Pass::Kind::moments:
      return moments_worker(pass, recording, samples);
    case Pass::Kind::triangle:
      return triangle_worker(pass, recording, samples);
    case Pass::Kind::regression:
      return regression_worker(pass, recording);
    default:
      if (!sink) refuse("decoding needs a sink for its estimates");
      return estimates_worker(pass, recording, sink);
  }
}

/// Each thread holds a summary of its own, and together they may take a quarter of the memory.
Index thread_count(const Pass& pass, Index chunks, Index requested) {
  const double d = double(pass.width()), window = double(pass.window) * d;
  double doubles = double(pass.layout.longest) * (d + double(pass.state_width()));
  if (pass.kind == Pass::Kind::moments) doubles += 6 * window * d;
  if (pass.kind == Pass::Kind::triangle) doubles += window * window + std::min(4 * window * window, 1.6e7);
  const double affordable = allowed_memory() / 32 / doubles;
  const Index wanted = std::min({requested > 0 ? requested : allowed_cores(), chunks, Index{1024}});
  return std::max<Index>(1, Index(std::min(double(wanted), affordable)));
}

}  // namespace

Summary run_chunks(const Pass& pass, const Recording& recording, Index first, Index last,
                   const Execution& execution, const Sink& sink) {
  const Index chunks = last - first, threads = thread_count(pass, chunks, execution.threads);
  const Index samples = std::min(total(pass.layout.lengths), chunks * pass.layout.longest) / threads + 1;
  std::atomic<Index> done{0};
  std::atomic<bool> failed{false};

  const auto share = [&](Index thread) {
    const SharedProducts products(threads > 1 ? 1 : execution.threads);
    const InterruptScope scope([&] {
      if (failed) throw Abandoned();
      if (thread == 0 && execution.progress) execution.progress(stage_of(pass), done, chunks);
    });
    try {
      const WorkerPtr worker = make_worker(pass, recording, samples, sink);
      for (Index c = first + chunks * thread / threads; c < first + chunks * (thread + 1) / threads;
           ++c, ++done) {
        if (failed) throw Abandoned();
        checkpoint();
        worker->take(c);
      }
      return worker->finish();
    } catch (const Abandoned&) {
      return Summary();  // another thread's error is on its way
    } catch (...) {
      failed = true;
      throw;
    }
  };

  // Threads live for one pass only: a pool would not survive a fork.
  std::vector<std::future<Summary>> others;
  Summary summary;
  try {
    for (Index thread = 1; thread < threads; ++thread)
      others.push_back(std::async(std::launch::async, share, thread));
    summary = share(0);
    for (std::future<Summary>& other : others) {
      while (other.wait_for(std::chrono::milliseconds(20)) != std::future_status::ready) checkpoint();
      summary.merge(other.get());
    }
  } catch (...) {
    failed = true;
    throw;
  }
  if (execution.progress) execution.progress(stage_of(pass), chunks, chunks);
  return summary;
}

Runner local_runner(const Recording& recording, const Execution& execution, Sink sink) {
  return [&recording, &execution, sink = std::move(sink)](const Pass& pass) {
    return run_chunks(pass, recording, 0, pass.layout.chunks(), execution, sink);
  };
}

Summary complete(const Runner& runner, Pass& pass) {
  while (!pass.ready()) absorb(pass, runner(pass));
  return runner(pass);
}

const char* stage_of(const Pass& pass) {
  constexpr const char* kByKind[] = {"means", "gaps", "moments", "QR", "read-outs", "estimates"};
  return pass.ready() ? kByKind[static_cast<int>(pass.kind)] : "states";
}

void require_execution(const Execution& execution) {
  if (execution.threads < 0) refuse("threads is ", execution.threads, ", but must be at least 1");
  if (execution.chunk_rows < 0) refuse("chunk_rows is ", execution.chunk_rows, ", but must be at least 1");
}

}  // namespace psidx
