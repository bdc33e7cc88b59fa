// Serving a request from a summary: it runs on the joined rows, and the remainder's share is added.
//
// Sums of a model's states are a quadratic function Q of the samples, so that share takes no code of its own.
// For each channel j, let a be an impulse in it at time 0, and b[l] be row j of R(l), halved at l = 0. Then
//
//   the remainder's share  =  sum over j of (Q(b + a) - Q(b - a)) / 2
//
// So the request's own worker runs on two short synthetic recordings, and their results are subtracted.
#include <algorithm>
#include <utility>

#include "base/errors.hpp"
#include "passes/estimates.hpp"
#include "passes/lagged_sums.hpp"
#include "passes/summary.hpp"

namespace psidx {
namespace {

template <class Error = std::invalid_argument, class... Parts>
std::exception_ptr because(const Parts&... parts) {
  return std::make_exception_ptr(Error(text(parts...)));
}

/// The parts whose cuts lie within the slices.
struct Cover {
  Cover(const SummaryData& s, const Slices& slices) {
    Indices rows(s.parts.size(), 0);
    for (const Slice& slice : slices) {
      const Index start = s.starts[slice.trial];
      const Index begin = start + slice.begin, end = start + slice.end;
      cut += slice.length() - (s.kept.before(end) - s.kept.before(begin));
      for (std::size_t k = 0; k < rows.size(); ++k) {
        const Part& part = s.parts[k];
        // A slice that ends within a trial ends the filters' memory there.
        const bool breaks = end < s.starts[slice.trial + 1] && end > part.begin && end < part.end;
        if (!breaks) rows[k] += std::max<Index>(0, std::min(end, part.end) - std::max(begin, part.begin));
      }
    }
    for (std::size_t k = 0; k < rows.size(); ++k) {
      if (rows[k] < s.parts[k].end - s.parts[k].begin) continue;
      whole.push_back(&s.parts[k]);
      if (s.parts[k].cut.count > 0) parts.push_back(&s.parts[k]);
    }
  }

  /// With lag 0 alone.
  [[nodiscard]] Remainder remainder() const {
    Remainder all;
    for (const Part* part : parts) all.add(part->cut, part->cut.centre.size());
    return all;
  }

  /// Lags `first` to `last`, about the centre of a remainder(). A change of centre adds the same to each.
  [[nodiscard]] Mat lags(const Remainder& about, Index first, Index last) const {
    const Index d = about.centre.size();
    Mat change = about.lags, out(d, (last - first + 1) * d);
    for (const Part* part : parts) change -= part->cut.lags.leftCols(d);
    for (Index j = 0; j < d; ++j) {
      fill_rows({&out(j, 0), last - first + 1, d, d}, change.row(j));
      for (const Part* part : parts) out.row(j) += part->cut.lags.row(j).segment(first * d, out.cols());
    }
    return out;
  }

  Index cut = 0;                          // the slices' rows that are not kept
  std::vector<const Part*> whole, parts;  // the latter are those with a cut
};

/// Each cleaning that a request applies, and the first column of its signal.
std::vector<std::pair<CleaningPtr*, Index>> cleanings_of(const SummaryData& s, Request& request) {
  std::vector<std::pair<CleaningPtr*, Index>> all{{&request.reading.y_cleaning, 0},
                                                  {&request.reading.z_cleaning, s.ny + s.nu}};
  if (auto* estimates = dynamic_cast<EstimatesRequest*>(&request))
    all.emplace_back(&estimates->truth_cleaning, estimates->target == Target::y ? 0 : s.ny + s.nu);
  return all;
}

/// What lies beyond the last lag is lost. It is about what a filter has left there, times the correlations
/// there.
double last_correlations(const SummaryData& s, const Cover& cover, Remainder r) {
  r.recentre(r.centre + r.total / double(r.count));
  const Vec scales = inverse_roots(r.lags.diagonal());
  const Mat last = scaled(cover.lags(r, s.lags, s.lags), scales, scales);
  // Chance gives each of them this much, and so does a trial's end.
  const double by_chance = double(s.width()) / std::sqrt(double(r.count));
  return std::min(1.0, std::max(by_chance, last.array().isNaN().select(0, last).norm()));
}

/// Runs the request on these slices of another recording, and leaves it as it was.
ResultPtr run_on(Recording recording, Slices slices, const Runner& like,
                 const std::shared_ptr<Request>& request) {
  Reading reading = std::exchange(request->reading, request->reading.over(std::move(slices)));
  Recursions& r = request->recursions;
  Recursions recursions = r;
  for (Trajectory* trajectory : {&r.imputation, &r.forward, &r.backward}) {
    trajectory->boundaries.clear();
    trajectory->imputed = nullptr;
  }
  ResultPtr result = Runner(std::move(recording), like.quiet().execution()).run({request})[0];
  request->reading = std::move(reading);
  r = std::move(recursions);
  return result;
}

/// With the earlier rows that a gate looks back at.
Slice with_look_back(const SummaryData& s, const Slice& slice) {
  return {slice.trial, std::max<Index>(0, slice.begin - s.lags), slice.end};
}

/// On the kept rows of the slices. Rows are counted from the start of each one's look-back.
ResultPtr run_on_kept(const Slices& slices, const Runner& run, const std::shared_ptr<Request>& request) {
  const SummaryData& s = *run.summary();
  Slices trials, own;
  for (const Slice& slice : slices) {
    const auto before = [&](Index row) { return s.kept.before(s.starts[slice.trial] + row); };
    const Index first = before(trials.emplace_back(with_look_back(s, slice)).begin);
    own.push_back({size_of(own), before(slice.begin) - first, before(slice.end) - first});
  }
  return run_on(s.joined(trials), std::move(own), run, request);
}

/// The trials b + sign a, divided by the count of rows that they stand for. A last trial has no b, and brings
/// the sum of all the impulses to the remainder's mean.
class Synthetic {
 public:
  Synthetic(const Remainder& r, Index lead)
      : d_(r.centre.size()),
        lead_(lead),
        length_(lead + r.lags.cols() / d_),
        trials_(d_ + 1, (length_ + 2) * d_) {
    const double n = double(r.count);
    const Vec sizes = (r.lags.diagonal().array() > 0).select((r.lags.diagonal() / n).cwiseSqrt(), 0);
    for (Index j = 0; j <= d_; ++j) {
      fill_rows({&trials_(j, 0), length_ + 2, d_, d_}, r.centre);
      if (j == d_ || sizes[j] == 0) continue;
      auto b = trials_.row(j).segment(lead * d_, r.lags.cols());
      b.head(d_) += r.lags.row(j).head(d_) * (0.5 / (n * sizes[j]));
      b.tail(b.size() - d_) += r.lags.row(j).tail(b.size() - d_) * (1 / (n * sizes[j]));
    }
    at_impulse_ = trials_.middleCols(lead * d_, d_);
    impulses_ = above(Mat(sizes.asDiagonal()), Mat((r.total / n - sizes).transpose()));
  }

  /// It is valid until the next call.
  [[nodiscard]] Recording recording(const SummaryData& s, double sign) {
    trials_.middleCols(lead_ * d_, d_) = at_impulse_ + sign * impulses_;
    return s.recording(d_ + 1, [&](Index j, Index column, Index columns) {
      // Two more rows at rest, on one side only, make up the count.
      return View(&trials_(j, column), length_ + (j == d_ && sign > 0 ? 2 : 0), columns, d_, 1);
    });
  }

 private:
  Index d_, lead_, length_;
  Mat trials_;  // one in each row
  Mat at_impulse_, impulses_;
};

void add_by_subtraction(ResultPtr& total, const Runner& run, const std::shared_ptr<Request>& request,
                        const Remainder& remainder, Index lead) {
  Synthetic synthetic(remainder, lead);
  const auto cleanings = cleanings_of(*run.summary(), *request);
  std::vector<CleaningPtr> put_aside;
  for (const auto& [cleaning, first] : cleanings) put_aside.push_back(std::exchange(*cleaning, nullptr));
  for (double sign : {1, -1}) {
    const Recording trials = synthetic.recording(*run.summary(), sign);
    const ResultPtr part = run_on(trials, slices_of(trials.y), run, request);
    part->scale(sign * double(remainder.count) / 2);
    total->merge(*part);
  }
  for (std::size_t k = 0; k < cleanings.size(); ++k) *cleanings[k].first = put_aside[k];
}

void add_lags(LaggedSums& sums, const Remainder& r, const Indices& columns, const Vec& weights) {
  for (Index lag = 0, d = r.centre.size(); lag < sums.window; ++lag)
    sums.lags.middleCols(lag * sums.channels, sums.channels) +=
        scaled(pick(r.lags.middleCols(lag * d, d), columns, columns), weights, weights);
  sums.sum += scaled(Vec(r.total(columns)), weights, {});
  sums.count += r.count;
}

/// The statistics of a part whose kept rows go through the request's gates.
Statistics gated_statistics(const Runner& run, const std::shared_ptr<Request>& request, const Part& part) {
  const SummaryData& s = *run.summary();
  const Slices slices = part_of(s.trials(), part.begin, part.end);
  Statistics found = value_of<Statistics>(run_on_kept(slices, run, request));
  for (Indices* gated : {&found.y_gated, &found.z_gated})
    for (std::size_t k = 0; k < gated->size(); k += 2) {
      const Slice& slice = slices[(*gated)[k]];
      const Index start = s.starts[slice.trial];
      const Index first = s.kept.before(start + with_look_back(s, slice).begin);
      (*gated)[k] = slice.trial;
      (*gated)[k + 1] = s.kept.positions[first + (*gated)[k + 1]] - start;
    }
  if (const Remainder& r = part.cut; r.count > 0) {
    Statistics cut(s.width());
    const Eigen::ArrayXd shift = r.total / double(r.count);
    cut.count = shift.isNaN().select(cut.count, double(r.count));
    cut.mean = r.centre.array() + shift;
    cut.squares = (r.lags.diagonal().array() - shift * r.total.array()).max(0.0);
    std::tie(cut.least, cut.greatest) = std::tie(r.least, r.greatest);
    found.merge(cut);
  }
  std::tie(found.sample, found.float32) = std::tie(part.statistics.sample, part.statistics.float32);
  return found;
}

Statistics statistics_from(const Runner& run, const std::shared_ptr<Request>& request, const Cover& cover) {
  const bool gated = request->reading.y_cleaning || request->reading.z_cleaning;
  Statistics all(run.summary()->width());
  for (const Part* part : cover.whole) {
    Statistics own = gated ? gated_statistics(run, request, *part) : part->statistics;
    // A summary's parts were measured before its length was known, and a remainder has no positions.
    if (gated || !run.has_rows()) own.spread_over(part->begin, part->end, run.summary()->samples());
    all.merge(own);
  }
  return all;
}

}  // namespace

std::exception_ptr beyond_summary(const Runner& run, const Request& request) {
  const SummaryData& s = *run.summary();
  if (request.sink) return because("a summary does not hold every row, so it cannot be decoded");
  const Cover cover(s, request.reading.layout.slices);
  if (cover.cut == 0) return nullptr;
  const Remainder r = cover.remainder();
  if (r.count < cover.cut) return because("a summary can be split only between its parts");

  for (const auto& [cleaning, first] : cleanings_of(s, const_cast<Request&>(request))) {
    const Cleaning* c = cleaning->get();
    if (c && c->mean_window > 0) return because("a summary cannot take a running mean off y");
    for (Index j = 0; c && j < c->limit.size(); ++j)
      if (std::max(r.greatest[first + j] - c->centre[j], c->centre[j] - r.least[first + j]) > c->limit[j])
        return because(
            "the summary's sums hold far values of ", first == 0 ? "y's " : "z's ",
            channels_named(first == 0 ? s.y_names : s.z_names, {j}),
            ", which cannot be taken out; write NaN for them and summarize again, or turn repair off");
  }
  if (dynamic_cast<const StatisticsRequest*>(&request)) return nullptr;
  for (Index j : request.reading.y_channels)
    if (std::isnan(r.total[j]))
      return because("y's ", channels_named(s.y_names, {j}),
                     " is missing from some of the summary's sums but not from all; leave it out");

  const std::optional<Influence> influence =
      request.influence(run.tolerance / last_correlations(s, cover, r));
  if (!influence)
    return because(
        "a summary has only sums of products, so it cannot serve QR, an estimated initial state, "
        "filter_horizon, n3 or the focus \"simulation\"; fit the recording itself");
  if (influence->lags > s.lags)
    return because<TooFewLags>(
        "this model needs a summary with lags = ", std::max<Index>(64, 2 * influence->lags),
        ", to leave room for its slowest mode, but this one has too few");
  const bool slower = 2 * (s.width() + 1) * (influence->lead + influence->lags) > cover.cut;
  return run.has_rows() && slower ? because("a read is faster") : nullptr;
}

ResultPtr from_summary(const Runner& run, const std::shared_ptr<Request>& request) {
  const SummaryData& s = *run.summary();
  const Reading& reading = request->reading;
  const Cover cover(s, reading.layout.slices);
  if (cover.cut > 0 && dynamic_cast<const StatisticsRequest*>(request.get()))
    return as_result(statistics_from(run, request, cover));
  ResultPtr result = run_on_kept(reading.layout.slices, run, request);
  if (cover.cut == 0) return result;
  if (dynamic_cast<const CoverageRequest*>(request.get())) {
    value_of<Coverage>(result).add_whole(cover.cut);
    return result;
  }

  constexpr double kExact = 1e-12;
  const Influence influence = *request->influence(kExact);

  Remainder remainder = cover.remainder();
  const Indices columns = s.columns_of(reading);
  Vec centre = remainder.centre + remainder.total / double(remainder.count);
  centre(columns) = reading.centre;
  remainder.recentre(centre);
  remainder.lags = cover.lags(remainder, 0, std::min(influence.lags, s.lags));
  const auto* lagged = dynamic_cast<const LaggedSumsRequest*>(request.get());
  if (lagged && lagged->estimate.on_states.size() == 0)
    add_lags(value_of<LaggedSums>(result), remainder, columns, reading.weights);
  else
    add_by_subtraction(result, run, request, remainder, std::min(influence.lead, s.lags));
  return result;
}

}  // namespace psidx
