// The signals of a recording: their shapes, and reading them as doubles.
#pragma once

#include "passes/cleaning.hpp"
#include "psidx/signal.hpp"

namespace psidx {

/// Rows `begin` to `end` of one of the recording's trials, which a pass takes as a trial of their own. A fit
/// takes each trial whole; a cross-validation fold may take a part.
struct Slice {
  Index trial, begin, end;

  [[nodiscard]] Index length() const { return end - begin; }
};

using Slices = std::vector<Slice>;

[[nodiscard]] Index samples_in(const Slices& slices);
[[nodiscard]] Index longest_of(const Slices& slices);
/// Samples `begin` to `end` of the slices, laid end to end.
[[nodiscard]] Slices part_of(const Slices& slices, Index begin, Index end);
/// A few evenly spaced stretches of them, with this many samples in all; or all of them, if they have no
/// more.
[[nodiscard]] Slices excerpt(const Slices& slices, Index samples, Index stretches = 4);

[[nodiscard]] inline Index channels_of(const Signal& s) {
  return s.trials.empty() ? 0 : s.trials[0].channels;
}
/// Each trial, whole.
[[nodiscard]] Slices slices_of(const Signal& s);
/// The samples before each slice, and then those of all.
[[nodiscard]] Indices starts_of(const Slices& slices);
/// For a trial's reader that makes its rows.
[[nodiscard]] Block block_of(Mat rows);

/// Refuses a signal that is empty, or whose trials differ in their channels.
void require_signal(const char* name, const Signal& s);
/// The same, and refuses trials that are not as many and as long as those of `other`.
void require_aligned(const char* name, const Signal& s, const char* other_name, const Signal& other);

struct Recording {
  Signal y, z, u;  // z and u may be absent

  [[nodiscard]] bool has_z() const { return !z.trials.empty(); }
};
void require_recording(const Recording& recording);

/// "channel 3", or "channel 3 ('M1')".
[[nodiscard]] std::string channel_label(const Signal& s, Index channel);

/// "channel 3 ('M1')", or "channels 3 ('M1'), 5 ('M2')". There may be no names.
[[nodiscard]] std::string channels_named(const std::vector<std::string>& names, const Indices& channels);

/// A fault of the samples themselves, which no other options would get round.
struct BadSamples : std::invalid_argument {
  using std::invalid_argument::invalid_argument;
};

/// Some channels of some rows of one trial.
struct Rows {
  const char* name;
  const Signal& signal;
  const Indices& channels;
  Slice slice;
  const Cleaning* cleaning = nullptr;
};

/// All of the signal's channels in these rows, cleaned.
struct Cleaned {
  Mat values;
  Mat running_means;  // that were taken off, if asked for
  Indices gated;      // the rows in which the gate took a value
  Dtype dtype;
};
[[nodiscard]] Cleaned read_cleaned(const Rows& rows, bool with_means = false);

/// Calls visit(first row, tile) with the rows as doubles, a tile at a time. Returns their stored type.
Dtype for_each_tile(const Rows& rows, const std::function<void(Index, View)>& visit,
                    Indices* gated = nullptr);

/// Writes the rows less `centre`, and returns whether none is missing. Refuses an infinite value.
bool read_centred(const Rows& rows, const double* centre, Out out);

/// Refuses the first infinite value of a tile that starts at row `first`, or also NaN if `complete`.
void require_finite(const Rows& rows, Index first, View tile, bool complete);

}  // namespace psidx
