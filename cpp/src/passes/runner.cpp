#include "passes/runner.hpp"

#include <atomic>
#include <future>

#include "base/errors.hpp"
#include "base/interrupt.hpp"
#include "base/machine.hpp"
#include "base/threads.hpp"
#include "passes/filled_holes.hpp"

namespace psidx {
namespace {

/// Stops a thread once another has failed.
struct Abandoned {};

/// Each thread holds a chunk, its states and a summary of its own, with scratch a few times that summary's
/// size. Together they may take a quarter of the memory.
Index thread_count(const Pass& pass, Index chunks, Index requested) {
  constexpr Index kMostThreads = 1024;
  const Reading& reading = reading_of(pass);
  const double doubles =
      2 * double(reading.layout.longest) * double(reading.width()) + 6 * result_size_of(pass);
  const double affordable = allowed_memory() / 4 / (sizeof(double) * doubles);
  const Index wanted = std::min({requested > 0 ? requested : allowed_cores(), chunks, kMostThreads});
  return std::max<Index>(1, Index(std::min(double(wanted), affordable)));
}

}  // namespace

Summary run_chunks(const Pass& pass, const Recording& recording, Index first, Index last,
                   const Execution& execution, const Sink& sink) {
  const Layout& layout = reading_of(pass).layout;
  if (first < 0 || last < first || last > layout.chunks()) throw std::out_of_range("no such chunks");
  const Index chunks = last - first;
  const Index threads = thread_count(pass, chunks, execution.threads);
  const Index samples = std::min(layout.samples, chunks * layout.longest) / threads + 1;
  std::atomic<Index> done{0};
  std::atomic<bool> failed{false};

  const auto share = [&](Index thread) {
    const SharedProducts products(threads > 1 ? 1 : execution.threads);
    const InterruptScope scope([&] {
      if (failed) throw Abandoned();
      if (thread == 0 && execution.progress) execution.progress(stage_of(pass), done, chunks);
    });
    try {
      const Assignment assignment{recording, samples, sink};
      const WorkerPtr worker =
          std::visit([&](const auto& kind) { return make_worker(kind, assignment); }, pass);
      const Index end = first + chunks * (thread + 1) / threads;
      for (Index chunk = first + chunks * thread / threads; chunk < end; ++chunk) {
        if (failed) throw Abandoned();
        checkpoint();
        worker->take(chunk);
        ++done;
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
      const Summary part = other.get();
      if (!failed) merge(summary, part);
    }
  } catch (...) {
    failed = true;
    throw;
  }
  if (execution.progress) execution.progress(stage_of(pass), chunks, chunks);
  return summary;
}

Runner local_runner(const Recording& recording, Execution execution, Sink sink) {
  return Runner([&recording, execution = std::move(execution), sink = std::move(sink)](const Pass& pass,
                                                                                       bool show_progress) {
    const Execution quiet{execution.threads, execution.chunk_rows, nullptr};
    return run_chunks(pass, recording, 0, reading_of(pass).layout.chunks(), show_progress ? execution : quiet,
                      sink);
  });
}

Runner Runner::quiet() const {
  Runner out = *this;
  out.show_progress_ = false;
  return out;
}

Recursions Runner::scan(const Reading& reading, Recursions recursions) const {
  // What the second scan has to fill in then serves the pass too.
  const bool for_one_pass = recursions.filler && !recursions.filler.filled;
  if (for_one_pass) recursions.filler.filled = std::make_shared<FilledHoles>();
  while (recursions.scans_needed(reading.layout) > 0) {
    const ScanPass pass{reading, std::move(recursions)};
    recursions = join_segments(pass, (*this)(pass));
  }
  if (for_one_pass) recursions.filler.filled->close();
  return recursions;
}

void require_execution(const Execution& execution) {
  if (execution.threads < 0) refuse("threads is ", execution.threads, ", but must be at least 1");
  if (execution.chunk_rows < 0) refuse("chunk_rows is ", execution.chunk_rows, ", but must be at least 1");
}

}  // namespace psidx
