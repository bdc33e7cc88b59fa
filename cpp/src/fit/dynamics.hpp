// One direction's A, B, Cy, Dy, noises and Kalman gain.
#pragma once

#include "fit/readouts.hpp"
#include "model/data.hpp"
#include "steps/riccati.hpp"

namespace psidx {

struct Dynamics {
  Identified system;
  Gains gain;
  std::shared_ptr<const Recursion> recursion;
  std::vector<std::string> warnings;

  [[nodiscard]] Track track() const { return {recursion, {}, false, {}}; }
  /// Gives each trial's first state this covariance.
  void open_start(Mat P0);
};

/// Solves for the gain. Where the identified noises admit no stable predictor, it adds as little noise as
/// will do, and says so. `name` is how the warnings call this model. Each state and channel starts with the
/// share `assumed_noise` of its variance added.
[[nodiscard]] Dynamics with_gain(Identified system, const Screened& screened, const char* name,
                                 double assumed_noise);

/// In all the recording's channels.
[[nodiscard]] StateSpace expand(const Dynamics& dynamics, const FilterReadout& readout,
                                const Screened& screened);

}  // namespace psidx
