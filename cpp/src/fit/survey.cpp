#include "fit/survey.hpp"

#include <algorithm>
#include <cmath>

#include "fit/validate.hpp"

namespace psidx {
namespace {

constexpr Index kFirstSamples = 256;
/// In standard deviations. Moving the sums this far costs them two digits.
constexpr double kFarthestCentre = 10;

Slices first_samples(const Slices& trials) {
  Slices first;
  Index left = kFirstSamples;
  for (const Slice& trial : trials) {
    if (left <= 0) break;
    first.push_back({trial.trial, trial.begin, std::min(trial.end, trial.begin + left)});
    left -= trial.length();
  }
  return first;
}

/// The channels to sum, and their provisional centre.
Reading provisional_reading(const Training& t) {
  Reading r = reading_of_all(t);
  const Statistics first = t.run(StatisticsPass{over(r, first_samples(t.trials))});
  // A channel of y that is missing from the start is most likely dead, and would leave no window whole.
  Indices measured;
  for (Index j : r.y_channels)
    if (first.count[j] > 0) measured.push_back(j);
  if (measured.empty()) measured = r.y_channels;
  r.centre = above(Vec(first.mean(measured)), first.mean.tail(r.nu() + r.nz()));
  r.y_channels = measured;
  r.window = window_shape(t.options, r.ny(), r.nu(), r.nz()).length();
  r.layout =
      Layout(t.trials, choose_chunk_rows(t.options.execution.chunk_rows, r.width(), t.options.nx, r.window),
             r.window);
  return r;
}

}  // namespace

Survey survey(const Training& t) {
  const Reading provisional = provisional_reading(t);
  Reading all = reading_of_all(t);
  Indices columns = provisional.y_channels;
  for (Index j = all.ny(); j < all.width(); ++j) columns.push_back(j);
  all.layout = provisional.layout;
  auto found =
      t.run(TogetherPass{all, {LaggedSumsPass{provisional, {}, {}}, StatisticsPass{all}}}).of_members;
  return {std::get<Statistics>(std::move(found[1])), std::move(columns), provisional.centre,
          std::get<WindowSums>(std::move(found[0])).sums};
}

bool Survey::serves(const Screened& data) const {
  if (with_holes || data.reading.use_holes) return false;
  std::size_t found = 0;
  for (Index k = 0; k < size_of(columns); ++k) {
    const Index j = columns[k];
    if (found < data.columns.size() && data.columns[found] == j) {
      if (!(std::abs(statistics.mean[j] - centre[k]) < kFarthestCentre * data.deviations[found++]))
        return false;
    } else if (statistics.count[j] < double(data.reading.layout.samples)) {
      return false;  // the holes of a channel that was set aside have cost windows
    }
  }
  return found == data.columns.size();
}

void Survey::narrow_to(const Screened& data) {
  Indices kept;
  for (Index j : data.columns)
    kept.push_back(std::lower_bound(columns.begin(), columns.end(), j) - columns.begin());
  if (columns != data.columns) sums = sums.of_channels(kept);
  if (const Vec shift = data.reading.centre - centre(kept); !shift.isZero(0)) sums.recentre(shift);
  columns = data.columns;
  centre = data.reading.centre;
}

}  // namespace psidx
