// A model's dynamics as frequencies and time constants.
#pragma once

#include <array>
#include <complex>
#include <optional>

#include "psidx/model.hpp"
#include "psidx/signal.hpp"

namespace psidx {

/// An eigenvalue of A. Times are in seconds if the model has a dt, and otherwise in samples.
struct Mode {
  std::complex<double> eigenvalue;
  double frequency = 0;      // cycles in a unit of time
  double time_constant = 0;  // in which it falls to 1 / e; negative if it grows
  bool of_z = false;         // it was learned from z, in the first stage

  /// 95% intervals, if the training data were given. A mode that may not decay has no longest time constant,
  /// and one that cannot has no shortest: those are infinite.
  using Interval = std::optional<std::array<double, 2>>;
  Interval modulus_interval, frequency_interval, time_constant_interval;
};

/// One for each state: z's first, and the slowest first. A tuned model gives those of its PSID model.
[[nodiscard]] PSIDX_API std::vector<Mode> modes(const Model& model);

/// The same with intervals, by a jackknife that leaves out each of 20 blocks of the training data in turn.
/// @throws std::invalid_argument if these are not the data that the model was fitted to.
[[nodiscard]] PSIDX_API std::vector<Mode> modes(const Model& model, const Signal& y, const Signal& z,
                                                const Signal& u = {}, const Execution& execution = {});

}  // namespace psidx
