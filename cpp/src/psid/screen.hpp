// The first pass of a fit: which channels it can learn from, about which means, and their lagged sums.
//
// Only whole windows are used, unless that would cost much. Then a hole is left at its channel's mean, and
// the rest of the channel is weighted up to make up for it, z by lag.
#pragma once

#include "passes/statistics.hpp"
#include "psid/training.hpp"

namespace psidx {

/// What is missing, in the channels in use.
struct Gaps {
  Index y_holes = 0, z_holes = 0;
  Coverage coverage;    // if anything is
  bool whole_z = true;  // the read-outs are regressed only on rows that have all of z

  [[nodiscard]] bool any() const { return y_holes + z_holes > 0; }
};

/// Whether u was computed from y and, if so, whether anything else moved it.
enum class Loop { open, closed, unexcited };
inline constexpr const char* kUnexcitedLoop =
    "u all but follows from y, as in a closed loop with no outside excitation, so the plant cannot be "
    "identified: add a reference signal or, if y does mirror u in an open loop, fit with feedthrough";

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
  Loop loop = Loop::open;
  Index rows_at_rest = 0;  // if the centres are the means of this many first rows

  /// Of its channel in use that has the fewest.
  [[nodiscard]] double samples_of_z() const { return statistics.count(columns).tail(shape.nz).minCoeff(); }
  [[nodiscard]] Vec y_deviations() const { return deviations.head(shape.ny); }
  [[nodiscard]] Vec z_deviations() const { return deviations.tail(shape.nz); }
};

/// A recording's block Hankel matrices, held as lagged sums.
struct Hankel : Screened {
  LaggedSums sums;
  /// (window, ny): 1 where a channel has the same value in every window at that sample, as when a rare unit
  /// fires only near a trial's end or a gap.
  Mat flat_lags = {};
  Recursions imputing = {};     // what imputed y's holes for these sums, if anything did
  Mat imputed_covariance = {};  // the noise that those values lack, averaged over all samples; or empty
  Trajectory imputation = {};  // if set, it imputes for the read-outs, in place of each model's own predictor
};

/// Sets the loop, and from it how the windows are read.
void look_for_feedback(Screened& data, const LaggedSums& sums, const FitOptions& options);
/// A step in u within a horizon of the start is in no window's present, so the windows alone cannot give its
/// gain. The rows before it are then taken to be at rest, and give the centres.
[[nodiscard]] Shared<Hankel> centred_before_an_early_step(Shared<Hankel> hankel);
/// Of inputs that are too poor to identify the system, or that were computed from y.
void warn_of_inputs(Warnings& out, const Hankel& hankel);

/// Lagged sums, and the columns of the whole recording that they are of.
struct Summed {
  LaggedSums sums;
  Indices columns;
  bool with_holes;  // or else they are of the whole windows
};

/// One read gives both. The means are not known until it is over, so the sums are about those of the first
/// few samples.
struct FirstPass {
  Statistics statistics;
  Summed summed;
};
[[nodiscard]] FirstPass first_pass(const Training& training);

/// Screens the channels. On ordinary data the sums of those in use follow from the first pass.
[[nodiscard]] Shared<Hankel> sum_lags(const Training& training, FirstPass pass);
/// The same channels and means, over other trials.
[[nodiscard]] Shared<Hankel> sum_lags_like(const Training& training, Screened screened);
/// The same windows, with the centre of each column in use moved by its offset. They must have no holes.
[[nodiscard]] Shared<Hankel> recentred(Hankel hankel, const Vec& offsets);

/// From each channel's statistics: sets aside those that do not vary, and decides how gaps are treated.
[[nodiscard]] Screened screen(const Training& training, Statistics statistics);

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

// dependence.cpp: channels and lags that carry nothing of their own.

struct Dependence {
  Indices kept, dropped;
  Mat coefficients;  // (dropped, kept): each dropped channel as a combination of the kept ones
};

/// The channels that earlier ones determine, up to the rounding of the stored values.
///
/// `rounding` is the size of each channel's rounding error, and `deviation` its standard deviation over the
/// whole recording. Every test compares a channel with its own size, so units do not matter.
[[nodiscard]] Dependence find_dependent(In covariance, const Vec& rounding, const Vec& deviation);

/// (window, channels): 1 where one of the first channels has the same value in every window at that sample,
/// as when a rare unit fires only near a trial's end or a gap. `holes` is each one's share of cells left at
/// zero.
[[nodiscard]] Mat find_flat_lags(const LaggedSums& sums, const Vec& deviation, const Vec& holes);

}  // namespace psidx
