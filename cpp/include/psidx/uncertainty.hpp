// How far a model's estimates may be off, and the noises behind that.
#pragma once

#include "psidx/decode.hpp"
#include "psidx/stochastic.hpp"

namespace psidx {

/// A fitted model's P is solved for up to this many states. The cost grows with the sixth power of that.
constexpr Index kMostStatesForNoise = 64;

/// The noises of a model, as far as z reveals them. They give the model's own K and Se.
///
/// The data fix Cz P, and no more: `rank` directions of P. Unless that is nx, the rest of P is a convention,
/// and with it Q, R, S and Kf: the noise of most entropy that has a small S. The noise on z must be
/// uncorrelated with w and v. A model with given parameters has its own noises.
struct Noise {
  Matrix P;  // the error covariance of x[k|k-1]
  Matrix Q, R, S;
  Matrix Kf;  // x[k|k] = x[k|k-1] + Kf e[k]
  Index rank = 0;
};

/// P is solved for at the first call, and kept.
/// @throws std::invalid_argument past kMostStatesForNoise, and for a model that an earlier release fitted.
[[nodiscard]] PSIDX_API Noise noise(const Model& model);

/// The model with those noises, for signals less their means. The noise on z is taken as white.
[[nodiscard]] PSIDX_API StochasticModel to_stochastic(const Model& model);

enum class Spread {
  deviation,   // the standard deviation of each estimate's error
  covariance,  // of a row of states' errors: nx^2 values, row by row
};

/// As psidx::decode, and gives the estimates' errors to `errors`. They grow at a trial's ends, where y is
/// missing, and further ahead. Those of z include its own noise, unless the model's parameters were given.
/// @throws std::invalid_argument as `decode` and `noise` do, before anything is written.
PSIDX_API void decode_with_errors(const Model& model, Decoder decoder, const Signal& y, const Signal& u,
                                  const Sink& estimates, const Sink& errors,
                                  const DecodeOptions& options = {}, Spread spread = Spread::deviation);

/// A matrix of each for each trial.
struct Decoded {
  std::vector<Matrix> estimates, errors;
};
[[nodiscard]] PSIDX_API Decoded decode_with_errors(const Model& model, Decoder decoder, const Signal& y,
                                                   const Signal& u = {}, const DecodeOptions& options = {},
                                                   Spread spread = Spread::deviation);

}  // namespace psidx
