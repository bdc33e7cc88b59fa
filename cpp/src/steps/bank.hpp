// A bank of orthonormal filters, which holds a long past of each channel in a few numbers.
//
// With d the delay and poles p, filter j is the cascade (Takenaka and Malmquist)
//
//   f_j(d) = sqrt(1 - p_j^2) / (1 - p_j d)  times  (d - p_m) / (1 - p_m d) for every m < j
//
// Poles at zero give plain lags, and p_0 is always one of them. The impulse responses are orthonormal, so the
// outputs follow s[k] = a s[k-1] + b y[k] with a a' + b b' = I. A sample's features are
//
//   phi[k] = [1, s[k], t[k]]        s: the bank on y up to k,   t: the bank run backward on y after k
//
// each with the filters in turn, and within a filter the channels. Here y stands for [y, u].
#pragma once

#include "steps/system.hpp"

namespace psidx {

struct Bank {
  Vec poles;

  [[nodiscard]] Index size() const { return poles.size(); }
  /// sqrt(1 - p^2). The functions below that say "unscaled" leave this factor out.
  [[nodiscard]] Vec scales() const { return (1 - poles.array().square()).sqrt(); }
  /// Samples after which it has forgotten, to rounding.
  [[nodiscard]] Index memory() const;
  /// One step of the unscaled cascade, for a sample of `channels` values.
  void step(const double* sample, Index channels, const double* before, double* after) const;
  /// (length, size): the impulse responses.
  [[nodiscard]] Mat responses(Index length) const;
};

/// Sums of the unscaled s and t over some samples, from which the whole Gram matrix of phi follows. That
/// takes 4 B ny^2 flops a sample for B filters, where the matrix itself would take 4 B^2 ny^2.
struct BankSums {
  Mat yy;           // y y'
  Mat first_row;    // y t'
  Mat last_column;  // s t_last', with the last filter of t
  Mat edges;        // upper triangle of [s, t] [s, t]': at the sample before each run, less at the run's last
  Mat with_targets;  // [s, t, targets] targets', where the first target is 1

  void merge(const BankSums& other);
};

/// The Gram matrix of [phi, the other targets].
[[nodiscard]] Mat bank_gram(const Bank& bank, BankSums sums);

/// The estimate weights' s[k], or if not `causal` weights' t[k], as a system of few states that y drives:
///
///   x[k+1] = A x[k] + B y[k]        estimate = Cz x[k] + Dz y[k]
///
/// with time reversed if not causal. `covariance` is that of s or t, and `deviations` are those of the
/// estimated signal. States are dropped while the estimate changes by a mean square of under about 1e-4 of
/// its variance.
[[nodiscard]] System realise(const Bank& bank, In weights, bool causal, In covariance, const Vec& deviations);

}  // namespace psidx
