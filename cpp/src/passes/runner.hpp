// Running passes.
#pragma once

#include "passes/pass.hpp"
#include "passes/recording.hpp"
#include "psidx/decode.hpp"

namespace psidx {

/// Runs chunks `first` to `last`, less the last, on this machine's threads, and merges their summaries.
/// For a given number of threads the result is the same to the bit.
[[nodiscard]] Summary run_chunks(const Pass& pass, const Recording& recording, Index first, Index last,
                                 const Execution& execution, const Sink& sink = {});

/// Runs every chunk of a pass, somewhere, and gives the merged summary.
using Runner = std::function<Summary(const Pass&)>;

/// The recording and the execution must outlive it.
[[nodiscard]] Runner local_runner(const Recording& recording, const Execution& execution, Sink sink = {});

/// Surveys the tracks that need it, which stay surveyed for later passes, and then runs the pass.
Summary complete(const Runner& runner, Pass& pass);

/// What a pass is doing, for a progress display.
[[nodiscard]] const char* stage_of(const Pass& pass);

/// Refuses a negative count.
void require_execution(const Execution& execution);

}  // namespace psidx
