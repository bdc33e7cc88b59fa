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

#include "psid/screen.hpp"

namespace psidx {

struct Bank {
  Vec poles;

  [[nodiscard]] Index size() const { return poles.size(); }
  /// sqrt(1 - p^2). The functions below that say "unscaled" leave this factor out.
  [[nodiscard]] Vec scales() const { return (1 - poles.array().square()).sqrt(); }
  /// Samples after which this share of one is left.
  [[nodiscard]] Index memory(double share = kForgotten) const;
  /// One step of the unscaled cascade, for a sample of `channels` values.
  void step(const double* sample, Index channels, const double* before, double* after) const;
  /// (length, size): the impulse responses.
  [[nodiscard]] Mat responses(Index length) const;
  auto fields() { return std::tie(poles); }
};

/// Plain lags, more of them where channels are few or z is far behind or ahead, and then six time constants
/// from 1 to 50 samples.
[[nodiscard]] Bank bank_for(Index channels, Index delay = 0);

/// a with each entry times the diagonal matrix of these channels' weights.
[[nodiscard]] Mat for_each_channel(In a, const Vec& weights);

/// Sums of the unscaled s and t over some samples, from which the whole Gram matrix of phi follows. That
/// takes 4 B ny^2 flops a sample for B filters, where the matrix itself would take 4 B^2 ny^2.
struct BankSums {
  Mat yy;           // y y'
  Mat first_row;    // y t'
  Mat last_column;  // t_last s', with the last filter of t
  Mat edges;        // upper triangle of [s, t] [s, t]': at the sample before each run, less at the run's last
  Mat with_targets;  // targets [s, t, targets]', where the first target is 1

  void merge(const BankSums& other) { add_fields(*this, other); }
  void scale(double times) { scale_fields(*this, times); }
  auto fields() { return std::tie(yy, first_row, last_column, edges, with_targets); }
};

/// It runs a bank both ways over the rows that have z and are in no long gap of y. The targets are
/// [1, z, estimates]. Without an imputation model, y's holes are left at the mean.
struct BankRequest : Request {
  using Result = BankSums;
  BankRequest() = default;
  /// For the screened channels over these trials.
  BankRequest(const Runner& run, const Screened& data, const Slices& trials, Bank of);

  Bank bank;
  Readout estimates;    // of other decoders, to be compared with the bank's; there may be none
  bool whole_z = true;  // as in GramRequest

  [[nodiscard]] const char* stage() const override { return "long past"; }
  [[nodiscard]] double result_size() const override { return std::pow(2 * bank.size() * reading.ns(), 2); }
  [[nodiscard]] std::optional<Influence> influence(double forgotten) const override;
  [[nodiscard]] WorkerPtr worker(const Assignment& assignment) const override;
  auto fields() { return std::tie(bank, estimates, whole_z); }
};

/// The Gram matrix of [phi, the other targets].
[[nodiscard]] Mat bank_gram(const Bank& bank, BankSums sums);

/// Refuses a bank whose matrices, with a Gram matrix for each of this many folds, would not fit in memory.
void require_bank_memory(const Bank& bank, Index channels, Index nz, Index folds);

/// Turns the regression on s[k], or on t[k] if not `causal`, into a system of few states, for the channels in
/// use. `weights` are on phi, and `gram` is phi's Gram matrix:
///
///   x[k+1] = A x[k] + B y[k]        estimate = Cz x[k] + Dz y[k]
///
/// with time reversed if not causal.  States are dropped while the estimate changes by a mean square of under
/// about 1e-4 of its variance.
[[nodiscard]] System realise(const Bank& bank, const Mat& weights, const Mat& gram, bool causal,
                             const Screened& data);

/// A system of the channels in use, for all of u and z. It reads no more of y than it did.
[[nodiscard]] System in_all_channels(System system, const Recording& recording, const Reading& used);

}  // namespace psidx
