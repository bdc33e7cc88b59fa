// psidx/drift.hpp, for passes that may run anywhere.
#pragma once

#include "model/data.hpp"
#include "passes/runner.hpp"
#include "psidx/drift.hpp"

namespace psidx {

[[nodiscard]] Check check(const Model& model, const Recording& recording, const Runner& run,
                          const Execution& execution);
[[nodiscard]] Model recalibrate(const Model& model, const Recording& recording, const Runner& run,
                                const Execution& execution);

/// Of the model's channels in use, less its y_mean. A channel that is flat or never measured has no variance.
struct MeasuredY {
  Moments moments;
  Vec counts;
};
[[nodiscard]] MeasuredY measure_y(const Model& model, const Recording& recording, const Runner& run,
                                  const Execution& execution);

/// "channel 3 ('M1')", or "channels 3 ('M1'), 5 ('M2')".
[[nodiscard]] std::string channels_named(const Model& model, const Indices& channels);

}  // namespace psidx
