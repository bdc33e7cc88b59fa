// Running passes.
#pragma once

#include "passes/pass.hpp"

namespace psidx {

/// Runs every chunk of a pass, somewhere, and gives the merged result.
class Runner {
 public:
  using Function = std::function<Summary(const Pass& pass, bool show_progress)>;

  explicit Runner(Function run) : run_(std::move(run)) {}

  [[nodiscard]] Summary run(const Pass& pass) const { return run_(pass, show_progress_); }
  template <class Kind>
  typename Kind::Result operator()(Kind pass) const {
    return std::get<typename Kind::Result>(run(Pass(std::move(pass))));
  }

  /// The same, for a caller that shows a progress of its own.
  [[nodiscard]] Runner quiet() const;

  /// Runs the scans that these recursions need before a pass can use them. They then serve any number of
  /// passes with this reading.
  [[nodiscard]] Recursions scan(const Reading& reading, Recursions recursions) const;

 private:
  Function run_;
  bool show_progress_ = true;
};

/// Runs the scans that a pass needs, and then the pass.
template <class Kind>
typename Kind::Result scan_and_run(const Runner& run, Kind pass) {
  pass.recursions = run.scan(pass.reading, std::move(pass.recursions));
  return run(std::move(pass));
}

/// Runs chunks `first` to `last`, less the last, on this machine's threads, and merges their summaries. For a
/// given number of threads the result is the same to the bit.
[[nodiscard]] Summary run_chunks(const Pass& pass, const Recording& recording, Index first, Index last,
                                 const Execution& execution, const Sink& sink = {});

/// On this machine's threads. The recording must outlive it.
[[nodiscard]] Runner local_runner(const Recording& recording, Execution execution, Sink sink = {});

/// Refuses a negative count.
void require_execution(const Execution& execution);

}  // namespace psidx
