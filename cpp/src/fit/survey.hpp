// The first pass of a fit: each channel's statistics and, in the same read, the lagged sums.
//
// The means are not known until that pass is over, so the sums are about those of the first few samples, and
// are moved afterwards.
#pragma once

#include "fit/screen.hpp"

namespace psidx {

struct Survey {
  Statistics statistics;
  Indices columns;  // those that were summed, of the whole recording
  Vec centre;
  LaggedSums sums;
  bool with_holes = false;  // or else they are of the whole windows

  /// Whether the sums that the screened recording needs follow from these.
  [[nodiscard]] bool serves(const Screened& screened) const;
  /// Keeps the columns in use, and moves to their centre.
  void narrow_to(const Screened& screened);
};

[[nodiscard]] Survey survey(const Training& training);

}  // namespace psidx
