#include "passes/cleaning.hpp"

#include <algorithm>
#include <cmath>
#include <tuple>

#include "base/errors.hpp"

namespace psidx {
namespace {

/// A level is believed once it holds in more than this many of the last twice as many rows.
constexpr Index kPatience = 10;
constexpr Index kLevels = 2 * kPatience + 1;

double lower_median(double* values, Index count) {
  std::nth_element(values, values + (count - 1) / 2, values + count);
  return values[(count - 1) / 2];
}

}  // namespace

Index Cleaning::look_back() const { return kLevels + mean_window; }

Cleaner::Cleaner(const Cleaning& cleaning, Index channels)
    : last(channels),
      levels(kLevels),
      recent(cleaning.mean_window, channels),
      cleaning_(cleaning),
      sums_(channels),
      counts_(channels),
      scratch_(std::max(channels, kLevels)) {
  reset();
}

void Cleaner::reset() {
  last.setConstant(NAN);
  levels.setZero();
  recent.setConstant(NAN);
  steps = 0;
  sum_recent();
}

void Cleaner::restore(const Vec& saved_last, const Vec& saved_levels, const Mat& saved_recent,
                      Index saved_steps) {
  require_matrix("the stream's levels", view(saved_levels), kLevels);
  if (saved_last.size() != last.size() || saved_recent.rows() != recent.rows() ||
      saved_recent.cols() != recent.cols())
    refuse("the stream's history is not of its model's size");
  std::tie(last, levels, recent, steps) = std::tie(saved_last, saved_levels, saved_recent, saved_steps);
  sum_recent();
}

bool Cleaner::clean(double* row) {
  const bool taken = cleaning_.limit.size() && gate(row);
  if (recent.rows() > 0) {
    take_off_mean(row);
    if (steps % recent.rows() == 0) sum_recent();  // so that rounding errors do not pile up
  }
  ++steps;
  return taken;
}

bool Cleaner::gate(double* row) {
  const Cleaning& c = cleaning_;
  // A row's level is the median of its deviations, in sizes. A value that has not moved is no evidence.
  Index measured = 0, large = 0, far = 0;
  const auto deviation = [&](Index j) { return std::abs(row[j] - c.centre[j]); };
  const auto counts = [&](Index j) { return Index(deviation(j) + c.limit[j] < HUGE_VAL); };
  for (Index j = 0; j < last.size(); ++j) {  // with no branch, since every live step runs it
    measured += counts(j);
    large += counts(j) & Index(deviation(j) > c.size[j]) & Index(row[j] != last[j]);
    far += counts(j) & Index(deviation(j) > c.limit[j]);
  }
  for (Index j = 0, k = 0; 2 * large > measured && j < last.size(); ++j)
    if (counts(j)) scratch_[k++] = row[j] != last[j] ? deviation(j) / c.size[j] : 0;
  levels[steps % kLevels] = 2 * large > measured ? lower_median(scratch_.data(), measured) : 0;
  std::copy_n(row, last.size(), last.data());
  if (far == 0) return false;

  scratch_.head(kLevels) = levels;
  const double scale = std::max(1.0, lower_median(scratch_.data(), kLevels));
  const auto is_far = [&](Index j) {
    return std::isfinite(row[j]) && std::abs(row[j] - c.centre[j]) > scale * c.limit[j];
  };
  far = 0;
  for (Index j = 0; j < last.size(); ++j) far += is_far(j);
  // If most of a row is far, the rest is so only by chance.
  for (Index j = 0; j < last.size(); ++j)
    if (is_far(j) || (2 * far > measured && std::isfinite(row[j]))) row[j] = NAN;
  return far > 0;
}

double Cleaner::running_mean(Index j) const {
  if (recent.rows() == 0) return 0;
  return counts_[j] > 0 ? sums_[j] / counts_[j] : cleaning_.centre.size() ? cleaning_.centre[j] : 0;
}

void Cleaner::take_off_mean(double* row) {
  double* oldest = &recent(steps % recent.rows(), 0);
  Eigen::Map<Vec> now(row, last.size()), before(oldest, last.size());
  if (std::isfinite((now - before).sum())) {  // the loop below, by vectors
    scratch_.head(last.size()) = now - before;
    before = now;
    now -= sums_.cwiseQuotient(counts_);
    sums_ += scratch_.head(last.size());
    return;
  }
  for (Index j = 0; j < last.size(); ++j) {
    if (std::isinf(row[j])) continue;  // for the reader to refuse
    const double value = row[j];
    row[j] -= counts_[j] > 0 ? sums_[j] / counts_[j] : value;
    sums_[j] += (std::isnan(value) ? 0 : value) - (std::isnan(oldest[j]) ? 0 : oldest[j]);
    counts_[j] += std::isnan(oldest[j]) - std::isnan(value);
    oldest[j] = value;
  }
}

void Cleaner::sum_recent() {
  sums_.setZero();
  for (Index i = 0; i < recent.rows(); ++i) sums_ += recent.row(i);
  counts_.setConstant(double(recent.rows()));
  for (Index j = 0; j < sums_.size(); ++j) {
    if (!std::isnan(sums_[j])) continue;
    sums_[j] = recent.col(j).array().isNaN().select(0, recent.col(j)).sum();
    counts_[j] -= double(recent.col(j).array().isNaN().count());
  }
}

}  // namespace psidx
