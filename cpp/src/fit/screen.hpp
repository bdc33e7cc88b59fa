// The passes that depend on no order: which channels and samples can be used, and their moments.
#pragma once

#include "passes/runner.hpp"
#include "psidx/fit.hpp"
#include "steps/identify.hpp"

namespace psidx {

struct Screened {
  Pass pass;  // the channels in use, their centre, and the rules for gaps
  WindowShape shape;
  Indices z_future;            // those of the pass's z columns that are independent, and so enter the SVD
  Vec y_mean, u_mean, z_mean;  // of all channels
  Vec spread;                  // by column of the pass
  Mat y_from_used;             // (all channels, channels in use): how the rest follow from those
  Mat flat_lags;               // of y: see find_flat_lags
  Index y_holes = 0;
  bool gaps = false;
  Report report;
};

/// Returns the moments too, which reveal dependent channels.
[[nodiscard]] std::pair<Screened, Moments> screen(const Recording& recording, const FitOptions& options,
                                                  const Runner& runner);

}  // namespace psidx
