// One direction's A, B, Cy, Dy, noises and Kalman gain.
#pragma once

#include "fit/readouts.hpp"
#include "model/data.hpp"
#include "steps/riccati.hpp"

namespace psidx {

struct Dynamics {
  Identified system;
  Gain gain;
  double radius = 0;  // of A
  std::shared_ptr<const Recursion> recursion;
  Mat start_up;  // the share of Se that stands for starting from x = 0; empty unless `settle`
  std::vector<std::string> warnings;
};

/// Solves for the gain. Where the identified noises admit no stable predictor, it adds as little noise as
/// will do, and says so. `name` is how the warnings call this model.
///
/// Without noise, a predictor's whole error comes from starting each trial at x = 0, which the Riccati
/// equation knows nothing of. `settle` spreads that error over the samples as process noise, so that the gain
/// minimises the total.
[[nodiscard]] Dynamics with_gain(Identified system, const Screened& screened, const char* name, bool settle);

/// In all the recording's channels.
[[nodiscard]] StateSpace expand(const Dynamics& dynamics, const FilterReadout& readout,
                                const Screened& screened);

/// A matrix for the channels in use, with zero rows and columns for those set aside.
[[nodiscard]] Mat spread_out(In part, const Indices& rows, Index row_count, const Indices& cols,
                             Index col_count);

}  // namespace psidx
