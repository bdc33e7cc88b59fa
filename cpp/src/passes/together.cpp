#include "base/interrupt.hpp"
#include "passes/pass.hpp"

namespace psidx {
namespace {

/// A recording that keeps the blocks it reads, and gives any rows within them again.
class HeldRecording {
 public:
  explicit HeldRecording(const Recording& source)
      : recording{holding(source.y), holding(source.z), holding(source.u)} {}
  HeldRecording(const HeldRecording&) = delete;
  HeldRecording& operator=(const HeldRecording&) = delete;

  void release() { held_.clear(); }

  const Recording recording;

 private:
  struct Held {
    Index begin, end;
    Block block;
  };

  Signal holding(const Signal& source) {
    Signal out;
    out.names = source.names;
    for (const Trial& trial : source.trials)
      out.trials.emplace_back(trial.samples, trial.channels,
                              [this, &trial](Index begin, Index end) { return read(trial, begin, end); });
    return out;
  }

  Block read(const Trial& trial, Index begin, Index end) {
    for (auto [at, stop] = held_.equal_range(&trial); at != stop; ++at) {
      if (begin < at->second.begin || end > at->second.end) continue;
      Block rows = at->second.block;
      rows.data = static_cast<const char*>(rows.data) + (begin - at->second.begin) * rows.row_bytes;
      return rows;
    }
    const Block block = trial.read(begin, end);
    // A block with no owner is in memory already, or else may not outlast the next read.
    if (block.owner && block.data) held_.insert({&trial, {begin, end, block}});
    return block;
  }

  std::multimap<const Trial*, Held> held_;
};

class TogetherWorker : public Worker {
 public:
  TogetherWorker(const TogetherPass& pass, const Assignment& assignment)
      : pass_(pass),
        held_(assignment.recording),
        assignment_{held_.recording, assignment.samples, assignment.sink},
        workers_(pass.members.size()) {}

  /// Each worker holds a chunk's states, so where there are many, only one lives at a time.
  void take(Index chunk) override {
    constexpr std::size_t kMostLiving = 2;
    for (std::size_t k = 0; k < workers_.size(); ++k) {
      checkpoint();
      worker(k).take(chunk);
      if (workers_.size() > kMostLiving) retire(k);
    }
    held_.release();
  }

  Summary finish() override {
    for (std::size_t k = 0; k < workers_.size(); ++k)
      if (workers_[k] || k >= total_.of_members.size()) retire(k);
    return std::move(total_);
  }

 private:
  Worker& worker(std::size_t k) {
    if (!workers_[k])
      workers_[k] =
          std::visit([&](const auto& kind) { return make_worker(kind, assignment_); }, pass_.members[k]);
    return *workers_[k];
  }

  void retire(std::size_t k) {
    const auto add = [&](const auto& kind) {
      using Result = typename std::decay_t<decltype(kind)>::Result;
      Result part = std::get<Result>(worker(k).finish());
      if (k < total_.of_members.size())
        std::get<Result>(total_.of_members[k]).merge(part);
      else
        total_.of_members.emplace_back(std::move(part));
    };
    std::visit(add, pass_.members[k]);
    workers_[k].reset();
  }

  const TogetherPass& pass_;
  HeldRecording held_;
  Assignment assignment_;
  std::vector<WorkerPtr> workers_;
  Summaries total_;
};

}  // namespace

void Summaries::merge(const Summaries& other) {
  for (std::size_t k = 0; k < of_members.size(); ++k)
    std::visit([&](auto& own) { own.merge(std::get<std::decay_t<decltype(own)>>(other.of_members[k])); },
               of_members[k]);
}

void TogetherPass::set_layout(const Layout& layout) {
  reading.layout = layout;
  for (Member& member : members) std::visit([&](auto& kind) { kind.reading.layout = layout; }, member);
}

double TogetherPass::result_size() const {
  double size = 0;
  for (const Member& member : members)
    size += std::visit([](const auto& kind) { return kind.result_size(); }, member);
  return size;
}

WorkerPtr make_worker(const TogetherPass& pass, const Assignment& assignment) {
  return std::make_unique<TogetherWorker>(pass, assignment);
}

}  // namespace psidx
