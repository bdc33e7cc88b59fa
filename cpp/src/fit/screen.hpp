// Screening: which channels a fit can learn from, and about which means.
#pragma once

#include "fit/training.hpp"
#include "steps/hankel.hpp"

namespace psidx {

/// What is missing, in the channels in use.
struct Gaps {
  Index y_holes = 0, z_holes = 0;
  Coverage coverage;    // if anything is
  bool whole_z = true;  // the read-outs are regressed only on rows that have all of z

  [[nodiscard]] bool any() const { return y_holes + z_holes > 0; }
};

struct Screened {
  /// A column is a channel of [y, u, z], side by side. These two are by column of the whole recording.
  Statistics statistics;
  Vec means;
  Indices columns;  // those in use
  std::vector<SetAside> set_aside;
  Mat y_from_used;  // (all of y's channels, those in use): how the rest follow from those

  /// The rest is about the columns in use.
  Reading reading;
  WindowShape shape;
  Vec deviations;  // standard deviations
  Gaps gaps;
  Mat flat_lags;  // of y: see find_flat_lags

  [[nodiscard]] Vec y_deviations() const { return deviations.head(shape.ny); }
  [[nodiscard]] Vec z_deviations() const { return deviations.tail(shape.nz); }
};

/// From each channel's statistics: sets aside those that do not vary, and decides how gaps are treated.
[[nodiscard]] Screened screen(const Training& training, Statistics statistics);

/// Sets aside the channels of y and u that others determine, which their sums show. A dependent channel of z
/// stays, since it is still to be decoded, and only leaves z's future.
[[nodiscard]] Screened without_dependent(const Training& training, Screened screened, const LaggedSums& sums);

/// Which signal a column of the whole recording is in, and where.
struct Channel {
  const char* name;  // "y", "u" or "z"
  const Signal& signal;
  Index index;

  [[nodiscard]] std::string label() const { return channel_label(signal, index); }
};
[[nodiscard]] Channel channel_at(const Recording& recording, Index column);

/// Every channel of these trials, as stored.
[[nodiscard]] Reading reading_of_all(const Training& training);

}  // namespace psidx
