// Recordings as the core reads them: a stretch of rows at a time, from memory or from anywhere else.
#pragma once

#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "psidx/matrix.hpp"

namespace psidx {

/// Of time.
enum class Direction { forward, backward };

enum class Dtype { f64, f32, i8, u8, i16, u16, i32, u32, i64, u64 };

/// Samples in their stored type and the machine's byte order, a sample in each row. NaN means not measured.
struct Block {
  const void* data = nullptr;
  Dtype dtype = Dtype::f64;
  Index row_bytes = 0, col_bytes = 0;  // strides
  std::shared_ptr<const void> owner;   // held while the block is read; may be null
};

/// One unbroken stretch of a signal.
struct PSIDX_API Trial {
  /// Gives rows `begin` to `end`, less the last. It is called from several threads at once, and more than
  /// once for the same rows. What it throws reaches the caller.
  using Reader = std::function<Block(Index begin, Index end)>;

  Index samples = 0, channels = 0;
  Reader read;

  Trial(Index sample_count, Index channel_count, Reader reader);
  /// Samples that stay in memory, which must outlive the trial.
  Trial(Index sample_count, Index channel_count, Block block);
  Trial(View values);
  Trial(const Matrix& values) : Trial(values.view()) {}

  [[nodiscard]] Trial slice(Index begin, Index end) const;
};

/// A signal in one or more trials. It refers to the samples and does not copy them. Empty means absent.
struct Signal {
  std::vector<Trial> trials;
  std::vector<std::string> names;  // of the channels; may be empty

  Signal() = default;
  Signal(View values) : trials{Trial(values)} {}
  Signal(const Matrix& values) : Signal(values.view()) {}
  Signal(std::vector<Trial> parts) : trials(std::move(parts)) {}
};

/// How long work is run.
struct Execution {
  Index threads = 0;     // 0: all the cores allowed to the process
  Index chunk_rows = 0;  // samples read at a time; 0 chooses. It changes results by rounding only.
  /// Called on the calling thread, a few times a second and at the end of each stage. Throw to cancel.
  std::function<void(const std::string& stage, Index done, Index total)> progress;
};

}  // namespace psidx
