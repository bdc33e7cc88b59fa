#include "passes/runner.hpp"

#include <algorithm>
#include <atomic>
#include <future>

#include "base/errors.hpp"
#include "base/interrupt.hpp"
#include "base/machine.hpp"
#include "passes/scan.hpp"
#include "passes/summary.hpp"

namespace psidx {
namespace {

/// Stops a thread once another has failed.
struct Abandoned {};

/// Each thread holds a chunk, its states and results of its own, with scratch a few times their
/// size. Together they may take a quarter of the memory.
Index thread_count(const Pass& pass, Index chunks, Index requested) {
  constexpr Index kMostThreads = 1024;
  const Reading& reading = pass[0]->reading;
  const double doubles =
      2 * double(reading.layout.longest) * double(reading.width()) + 6 * result_size_of(pass);
  const double affordable = allowed_memory() / 4 / (sizeof(double) * doubles);
  const Index wanted = std::min({requested > 0 ? requested : allowed_cores(), chunks, kMostThreads});
  return std::max<Index>(1, Index(std::min(double(wanted), affordable)));
}

/// By trial: the blocks that have been read, with their first rows and their ends.
using HeldBlocks = std::multimap<const Trial*, std::tuple<Index, Index, Block>>;

Block read_held(HeldBlocks& held, const Trial& trial, Index begin, Index end) {
  for (auto [at, stop] = held.equal_range(&trial); at != stop; ++at) {
    auto [first, last, block] = at->second;
    if (begin < first || end > last) continue;
    block.data = static_cast<const char*>(block.data) + (begin - first) * block.row_bytes;
    return block;
  }
  const Block block = trial.read(begin, end);
  // A block with no owner is in memory already, or else may not outlast the next read.
  if (block.owner && block.data) held.insert({&trial, {begin, end, block}});
  return block;
}

/// The signal, which now keeps the blocks that it reads, and gives any rows within them again.
Signal keeping(const Signal& source, HeldBlocks& held) {
  Signal out;
  out.names = source.names;
  for (const Trial& trial : source.trials)
    out.trials.emplace_back(trial.samples, trial.channels, [&held, &trial](Index begin, Index end) {
      return read_held(held, trial, begin, end);
    });
  return out;
}

/// One thread's share of a pass: `after` is called after each chunk.
Results run_share(const Pass& pass, const Recording& recording, Index first, Index last, Index samples,
                  const std::function<void()>& after) {
  // Each worker holds a chunk's states, so where there are many, only one lives at a time.
  constexpr std::size_t kMostLiving = 4;
  HeldBlocks held;
  Recording kept;
  if (pass.size() > 1)
    kept = {keeping(recording.y, held), keeping(recording.z, held), keeping(recording.u, held)};
  const Assignment assignment{pass.size() > 1 ? kept : recording, samples};
  Results results(pass.size());
  std::vector<WorkerPtr> workers(pass.size());
  const auto worker = [&](std::size_t k) -> Worker& {
    return *(workers[k] ? workers[k] : workers[k] = pass[k]->worker(assignment));
  };
  const auto retire = [&](std::size_t k) {
    merge_into(results[k], worker(k).finish());
    workers[k].reset();
  };
  for (Index chunk = first; chunk < last; ++chunk) {
    for (std::size_t k = 0; k < pass.size(); ++k) {
      checkpoint();
      worker(k).add_chunk(chunk);
      if (pass.size() > kMostLiving) retire(k);
    }
    held.clear();
    after();
  }
  for (std::size_t k = 0; k < pass.size(); ++k)
    if (workers[k] || !results[k]) retire(k);
  return results;
}

/// A summary that keeps every row is a recording. Any other gives just the shapes and the names.
Recording recording_of(const SummaryData& s) {
  const Slices trials = s.trials();
  if (s.keeps_all()) return s.joined(trials);
  return s.recording(size_of(trials), [&](Index k, Index, Index columns) {
    return Trial(trials[k].length(), columns,
                 [](Index, Index) -> Block { refuse("a summary does not hold every row"); });
  });
}

}  // namespace

std::optional<Influence> influence_of(const Recursions& r, double forgotten, Index more) {
  Index memory = 0;
  for (const Trajectory* trajectory : {&r.imputation, &r.forward, &r.backward}) {
    if (!*trajectory) continue;
    const Predictor& p = *trajectory->predictor;
    if (p.P0.size() || trajectory->x0.size()) return std::nullopt;
    memory = std::max(memory, p.memory_of(p.Ft, forgotten));
  }
  more += r.steps - 1;
  return Influence{memory + more, (r.backward || r.adjoints ? memory : 0) + more};
}

void merge_into(ResultPtr& total, ResultPtr part) {
  if (total) return total->merge(*part);
  total = std::move(part);
}

void merge(Results& total, const Results& part) {
  for (std::size_t k = 0; k < total.size(); ++k) total[k]->merge(*part.at(k));
}

double result_size_of(const Pass& pass) {
  double size = 0;
  for (const auto& request : pass) size += request->result_size();
  return size;
}

std::shared_ptr<Chunk> Assignment::chunk_for(const Reading& reading) const {
  if (!last_chunk || !last_chunk->reads_like(reading)) {
    last_chunk = nullptr;  // so that its memory is free for the next
    last_chunk = std::make_shared<Chunk>(reading, recording);
  }
  return last_chunk;
}

Runner::Runner(Recording recording, Execution execution, Scheduler scheduler)
    : recording_(shared(std::move(recording))),
      execution_(std::move(execution)),
      scheduler_(std::move(scheduler)) {
  if (execution_.threads < 0) require_at_least("threads", execution_.threads, 1);
  if (execution_.chunk_rows < 0) require_at_least("chunk_rows", execution_.chunk_rows, 1);
}

Runner::Runner(const std::shared_ptr<const SummaryData>& summary, Execution execution)
    : Runner(recording_of(*summary), std::move(execution)) {
  summary_ = summary;
  has_rows_ = summary->keeps_all();
  rows_read_ = nullptr;
  tolerance = 1e-6;
}

Runner Runner::with(std::shared_ptr<const SummaryData> summary) const {
  Runner out = *this;
  out.summary_ = std::move(summary);
  return out;
}

Slices Runner::at_hand(const Slices& slices) const {
  return has_rows_ ? slices : summary_->kept_runs(slices);
}

double Runner::reads() const {
  return rows_read_ ? *rows_read_ / double(samples_in(slices_of(recording_->y))) : 0;
}

bool Runner::summary_serves(const Request& request) const {
  if (!summary_ || summary_->keeps_all()) return false;
  const std::exception_ptr why_not = beyond_summary(*this, request);
  if (!has_rows_ && why_not) std::rethrow_exception(why_not);
  return !why_not;
}

void Runner::require_served(const Request& request) const {
  if (!has_rows_) static_cast<void>(summary_serves(request));
}

Runner Runner::quiet() const {
  Runner out = *this;
  out.show_progress_ = false;
  out.execution_.progress = nullptr;
  return out;
}

Results Runner::run(const Pass& pass) const {
  Results results;
  Pass unserved;
  for (const auto& request : pass)
    if (!results.emplace_back(summary_serves(*request) ? from_summary(*this, request) : nullptr))
      unserved.push_back(request);
  const Results found = read(unserved);
  auto next = found.begin();
  for (ResultPtr& result : results)
    if (!result) result = *next++;
  return results;
}

Results Runner::read(const Pass& pass) const {
  if (pass.empty()) return {};
  Index rows = pass[0]->reading.layout.rows;
  Index halo = 0;
  for (const auto& request : pass) {
    rows = std::min(rows, request->reading.layout.rows);
    halo = std::max(halo, request->reading.layout.halo);
  }
  for (const auto& request : pass)
    if (Layout& own = request->reading.layout; own.rows != rows || own.halo != halo)
      own = Layout(own.slices, rows, halo);
  scan(pass);
  return dispatch(pass, rows + 2 * halo);
}

Recursions Runner::scan(const Reading& reading, Recursions recursions) const {
  if (!has_rows_) return recursions;
  const auto request = shared(ScanRequest(reading, std::move(recursions)));
  scan({request});
  return std::move(request->recursions);
}

void Runner::scan(const Pass& pass) const {
  Pass waiting;
  std::vector<std::shared_ptr<ImputedValues>> for_this_pass;
  for (const auto& request : pass) {
    Recursions& r = request->recursions;
    const Index scans = r.scans_needed(request->reading.layout);
    if (scans > 0) waiting.push_back(request);
    // What a second scan has to impute then serves the pass too.
    if (scans > 1 && !r.imputation.imputed)
      r.imputation.imputed = for_this_pass.emplace_back(std::make_shared<ImputedValues>(size_of(pass)));
  }
  std::stable_sort(waiting.begin(), waiting.end(), [](const auto& a, const auto& b) {
    return a->recursions.memory() > b->recursions.memory();
  });
  while (!waiting.empty()) {
    Pass scans, still_waiting;
    for (const auto& request : waiting)
      scans.push_back(shared(ScanRequest(request->reading, request->recursions)));
    const Results segments = dispatch(scans, 2 * waiting[0]->recursions.memory());
    for (std::size_t k = 0; k < waiting.size(); ++k) {
      join_segments(*waiting[k], value_of<Segments>(segments[k]));
      if (waiting[k]->recursions.scans_needed(waiting[k]->reading.layout) > 0)
        still_waiting.push_back(waiting[k]);
    }
    waiting = std::move(still_waiting);
  }
  for (const auto& values : for_this_pass) values->close();
}

Results Runner::dispatch(const Pass& pass, Index most_of_a_piece) const {
  for (const Piece& piece : pass[0]->reading.layout.pieces)
    if (rows_read_) *rows_read_ += double(std::min(piece.hi - piece.lo, most_of_a_piece));
  const bool to_sink =
      std::any_of(pass.begin(), pass.end(), [](const auto& request) { return bool(request->sink); });
  if (scheduler_ && !to_sink) return scheduler_(pass, show_progress_);
  return run_chunks(pass, 0, pass[0]->reading.layout.chunks());
}

Results Runner::run_chunks(const Pass& pass, Index first, Index last) const {
  const Layout& layout = pass[0]->reading.layout;
  if (first < 0 || last < first || last > layout.chunks()) throw std::out_of_range("no such chunks");
  const Index chunks = last - first;
  const Index threads = thread_count(pass, chunks, execution_.threads);
  const Index samples = std::min(layout.samples, chunks * layout.longest) / threads + 1;
  std::atomic<Index> done{0};
  std::atomic<bool> failed{false};

  const auto share = [&](Index thread) {
    const SharedProducts products(threads > 1 ? 1 : execution_.threads);
    const InterruptScope scope([&] {
      if (failed) throw Abandoned();
      if (thread == 0 && execution_.progress) execution_.progress(pass[0]->stage(), done, chunks);
    });
    try {
      return run_share(pass, *recording_, first + chunks * thread / threads,
                       first + chunks * (thread + 1) / threads, samples, [&] {
                         if (failed) throw Abandoned();
                         ++done;
                       });
    } catch (const Abandoned&) {
      return Results();  // another thread's error is on its way
    } catch (...) {
      failed = true;
      throw;
    }
  };

  // Threads live for one pass only: a pool would not survive a fork.
  std::vector<std::future<Results>> others;
  Results results;
  try {
    for (Index thread = 1; thread < threads; ++thread)
      others.push_back(std::async(std::launch::async, share, thread));
    results = share(0);
    for (std::future<Results>& other : others) {
      while (other.wait_for(std::chrono::milliseconds(20)) != std::future_status::ready) checkpoint();
      const Results part = other.get();
      if (!failed) merge(results, part);
    }
  } catch (...) {
    failed = true;
    throw;
  }
  if (execution_.progress) execution_.progress(pass[0]->stage(), chunks, chunks);
  return results;
}

}  // namespace psidx
