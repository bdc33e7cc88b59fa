// A summary stands in for a long recording: it is a short recording, and a remainder.
//
// Rows with L complete and ordinary rows on either side are cut out, and the rest are joined. So the ends of
// trials are kept, and all that is near a gap or a far value. The remainder is what the lagged sums lose:
//
//   R(l) = (sum of c[t] c[t + l]' over the trial) - (the same over the joined rows),      l = 0 .. L
//
// A sum of products of linear filters that forget within L samples is then the same sum over the joined rows,
// plus a term in R alone. passes/summary.cpp makes summaries, and passes/remainder.cpp serves requests.
#pragma once

#include <optional>
#include <string>

#include "passes/statistics.hpp"

namespace psidx {

/// The values in each part's sums, in a summary of the usual size: 8 MB.
constexpr Index kLargestSums = Index{1} << 20;
/// Fewer would seldom serve both of a fit's models.
constexpr Index kFewestLags = 48;

/// Of the rows that were cut out, by column of [y, u, z]. All but the count are empty if there are none.
struct Remainder {
  Index count = 0;
  Vec centre;
  Vec total;  // about the centre; NaN for a channel that was not measured
  Vec least, greatest;
  Mat lags;  // [R(0), R(1), ..], about the centre

  void recentre(const Vec& to);
  /// It keeps at most this many columns of the lags.
  void add(const Remainder& other, Index columns);
  auto fields() { return std::tie(count, centre, total, least, greatest, lags); }
};

/// A row's position counts the samples before it, through all trials.
struct KeptRows {
  Indices positions;
  std::vector<double> values;  // rows of [y, u, z], as they were recorded

  /// How many are before a position.
  [[nodiscard]] Index before(Index position) const;
  void append(const KeptRows& later, Index shift = 0);
  auto fields() { return std::tie(positions, values); }
};

/// The positions from `begin` to `end`. No cut crosses a part's ends, so a fold is a run of parts.
struct Part {
  Index begin = 0, end = 0;
  Statistics statistics;  // of all its rows
  Remainder cut;
  Index kept_when_cut = 0;  // its kept rows, when they were last cut

  auto fields() { return std::tie(begin, end, statistics, cut, kept_when_cut); }
};

struct SummaryData {
  Index lags = 0;
  Index ny = 0, nu = 0, nz = 0;
  std::vector<std::string> y_names, u_names, z_names;
  Indices starts{0};  // each trial's position, and then the number of samples
  KeptRows kept;
  std::vector<Part> parts;
  std::optional<double> dt;
  std::string notes;  // the Python layer's, as JSON

  [[nodiscard]] Index width() const { return ny + nu + nz; }
  [[nodiscard]] Index samples() const { return starts.back(); }
  [[nodiscard]] bool keeps_all() const { return size_of(kept.positions) == samples(); }
  /// Of all its columns, those that the reading has.
  [[nodiscard]] Indices columns_of(const Reading& reading) const;
  [[nodiscard]] Slices trials() const;
  /// A recording of these signals, with trial(k, first column, columns) for each of `count` trials.
  [[nodiscard]] Recording recording(Index count,
                                    const std::function<Trial(Index, Index, Index)>& trial) const;
  /// A trial for each slice, of its kept rows. It refers to this summary.
  [[nodiscard]] Recording joined(const Slices& slices) const;
  /// The runs of kept rows within the slices.
  [[nodiscard]] Slices kept_runs(const Slices& slices) const;
};

struct Cut {
  Remainder remainder;  // before the joined rows' sums are taken off
  KeptRows kept;
  bool full = false;  // there were too many rows to keep

  void merge(const Cut& other);
  auto fields() { return std::tie(remainder, kept, full); }
};

/// The reading's window is L + 1, and so is its halo. Its gates say which rows are ordinary;
/// without them the least and the greatest values are not found.
struct CutRequest : Request {
  using Result = Cut;
  using Request::Request;

  Index most_kept = 0;  // rows
  bool cuts = true;     // or else it keeps every row

  [[nodiscard]] const char* stage() const override { return "summary"; }
  [[nodiscard]] double result_size() const override {
    return 4 * double(reading.window) * std::pow(reading.width(), 2);
  }
  [[nodiscard]] WorkerPtr worker(const Assignment& assignment) const override;
  auto fields() { return std::tie(most_kept, cuts); }
};

// summary.cpp

/// One read of a checked recording. `before`, unless it is null, is what the recording is to be appended to.
[[nodiscard]] SummaryData summarise(const Runner& run, Index lags, const SummaryData* before = nullptr);
/// Adds the trials of `later`. If it `continues`, its first trial joins the last one.
void append(SummaryData& summary, const SummaryData& later, bool continues);
/// Checks every size, since the data may come from a file.
void require_summary(const SummaryData& summary);
/// `dt` or else the summary's, which may be null. It refuses two that differ.
[[nodiscard]] std::optional<double> dt_with(const SummaryData* summary, std::optional<double> dt);

/// The most lags at which a summary for this many folds is small, and faster than a pass.
[[nodiscard]] Index lags_that_pay(const Recording& recording, Index folds);
/// No more than that, nor than twice the usual size holds.
[[nodiscard]] Index most_lags(const Recording& recording, Index folds);
/// The runner with such a summary, unless gaps would leave too little to cut. Where repairs `will_be_tried`,
/// it keeps far values out of its sums, and has the parts that trial fits and the test of drift need. That
/// takes a second read unless the first rows show it.
[[nodiscard]] Runner summarised(const Runner& run, Index folds, Index lags,
                                const std::function<bool(const Statistics&)>& will_be_tried);
/// The runner with these few rows in memory.
[[nodiscard]] Runner holding(const Runner& run, const Slices& slices);

// remainder.cpp

struct TooFewLags : std::invalid_argument {
  using std::invalid_argument::invalid_argument;
};

/// Why the runner's summary cannot serve a request; null if it can.
[[nodiscard]] std::exception_ptr beyond_summary(const Runner& run, const Request& request);
/// For a request that it can serve.
[[nodiscard]] ResultPtr from_summary(const Runner& run, const std::shared_ptr<Request>& request);

}  // namespace psidx
