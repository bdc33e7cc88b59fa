#include "passes/summary.hpp"

#include <algorithm>
#include <cmath>
#include <set>
#include <utility>

#include "base/errors.hpp"
#include "base/interrupt.hpp"
#include "base/machine.hpp"
#include "passes/folds.hpp"
#include "passes/spectra.hpp"

namespace psidx {
namespace {

/// The folds that a summary of a whole recording has exactly. Others are runs of the same parts.
constexpr Index kExactFolds[] = {2, 4, 5, 10};
constexpr Index kMostParts = 16;
/// The rows that give the first centres and sizes.
constexpr Index kFirstLook = 1024;
/// Rows are kept well within a fit's gate, whose sizes are known only later.
constexpr double kShareOfGate = 0.625;

/// Serving a model takes as long as a pass over about 4 L rows for each channel.
constexpr Index kRowsPerLagAndChannel = 16;
/// More take longer to sum than the reads that they spare.
constexpr Index kMostLags = 4096;
/// A halo is read twice, and so are the rows that are kept.
constexpr Index kRowsPerLag = 24;

class CutWorker : public Worker {
 public:
  CutWorker(const CutRequest& request, const Assignment& assignment)
      : request_(request),
        reading_(request.reading),
        recording_(assignment.recording),
        chunk_(reading_, recording_),
        starts_(starts_of(slices_of(recording_.y))),
        lags_(reading_.window - 1),
        samples_(assignment.samples),
        ones_(Vec::Ones(reading_.layout.longest)),
        unused_(zeros(3, reading_.width())) {
    const Vec none = Vec::Constant(reading_.width(), HUGE_VAL);
    found_.remainder = {0, reading_.centre, Vec::Zero(reading_.width()), none, -none, {}};
  }

  void add_chunk(Index chunk) override {
    if (found_.full) return;
    const Layout& layout = reading_.layout;
    if (!request_.cuts || layout.longest <= 2 * lags_) {
      for (Index id = layout.starts[chunk]; id < layout.starts[chunk + 1]; ++id)
        keep(layout.pieces[id].trial, layout.pieces[id].begin, layout.pieces[id].end);
      return;
    }
    chunk_.read(chunk);
    for (const Chunk::Span& span : chunk_.spans()) {
      // A row is cut if it is the middle of 2 L + 1 whole ones.
      Chunk::Span earlier = span;
      earlier.piece.begin -= lags_;
      earlier.piece.end -= lags_;
      const Index shift = span.piece.lo - span.at;
      Index done = span.piece.begin;
      for (const Chunk::Run& run : chunk_.runs(earlier, 2 * lags_ + 1, Chunk::kWhole)) {
        keep(span.piece.trial, done, shift + run.begin + lags_);
        cut(run.begin + lags_, run.end - run.begin, run.opens);
        done = shift + run.end + lags_;
      }
      keep(span.piece.trial, done, span.piece.end);
    }
  }

  ResultPtr finish() override {
    Remainder& r = found_.remainder;
    if (!spectra_ || found_.full) return as_result(Cut{{}, std::move(found_.kept), found_.full});
    r.lags.setZero(reading_.width(), reading_.window * reading_.width());
    spectra_->finish(r.lags);
    r.least += r.centre;
    r.greatest += r.centre;
    return as_result(std::move(found_));
  }

 private:
  void keep(Index trial, Index begin, Index end) {
    KeptRows& kept = found_.kept;
    if (end <= begin || (found_.full |= size_of(kept.positions) + end - begin > request_.most_kept)) return;
    const Slice rows{trial, begin, end};
    const Index width = channels_of(recording_.y) + reading_.nu() + reading_.nz();
    for (Index row = rows.begin; row < rows.end; ++row) kept.positions.push_back(starts_[rows.trial] + row);
    kept.values.resize(kept.positions.size() * width);
    double* to = kept.values.data() + kept.values.size() - rows.length() * width;
    const Vec zero = Vec::Zero(width);
    for (const auto& [name, signal] :
         {std::pair("y", &recording_.y), {"u", &recording_.u}, {"z", &recording_.z}}) {
      const Index n = channels_of(*signal);
      read_centred({name, *signal, range(0, n), rows}, zero.data(), {to, rows.length(), n, width});
      to += n;
    }
  }

  /// The L rows before a cut have other rows after them once it is made, so their products count too.
  void cut(Index row, Index count, bool opens) {
    Remainder& r = found_.remainder;
    const Index d = reading_.width();
    if (!spectra_) spectra_.emplace(reading_.window, d, samples_);
    const double* first = &chunk_.samples()(row, 0);
    r.total += apply(View(first, d, count, 1, d), ones_);
    spectra_->add(first - opens * lags_ * d, count + opens * lags_);
    if (reading_.y_cleaning)
      kernels::active().describe(first, d, count, d, &unused_(0, 0), &unused_(1, 0), &unused_(2, 0),
                                 r.least.data(), r.greatest.data());
    r.count += count;
  }

  const CutRequest& request_;
  const Reading& reading_;
  const Recording& recording_;
  Chunk chunk_;
  Indices starts_;
  Index lags_, samples_;
  Vec ones_;
  Mat unused_;
  std::optional<Spectra> spectra_;
  Cut found_;
};

/// Takes off the products that the L rows before each cut have with the rows that they are joined to, and
/// gives the remainder all `width` columns.
void complete(Cut& cut, const Indices& columns, Index width, Index lags) {
  Remainder& r = cut.remainder;
  if (r.count == 0) return;
  const Index d = size_of(columns);
  const Indices& positions = cut.kept.positions;
  Spectra spectra(lags + 1, d, size_of(positions) / 2);
  for (Index k = lags; k < size_of(positions); ++k) {
    if (positions[k] == positions[k - 1] + 1) continue;
    const Mat rows =
        pick_cols(View(&cut.kept.values[(k - lags) * width], 2 * lags, width), columns).rowwise() -
        r.centre.transpose();
    spectra.add(rows.data(), lags);
  }
  spectra.finish(r.lags, -1);
  if (d == width) return;

  Indices entries;
  for (Index lag = 0; lag <= lags; ++lag)
    for (Index j : columns) entries.push_back(lag * width + j);
  r.lags = scatter(r.lags, columns, width, entries, (lags + 1) * width);
  for (auto [values, other] :
       {std::pair(&r.centre, 0.0), {&r.total, NAN}, {&r.least, HUGE_VAL}, {&r.greatest, -HUGE_VAL}}) {
    Vec all = Vec::Constant(width, other);
    all(columns) = *values;
    *values = all;
  }
}

SummaryData shaped_like(const Recording& r, Index lags) {
  return {lags,
          channels_of(r.y),
          channels_of(r.u),
          channels_of(r.z),
          r.y.names,
          r.u.names,
          r.z.names,
          starts_of(slices_of(r.y)),
          {},
          {},
          {},
          {}};
}

/// The rows that a summary may keep if no one asked for it: an eighth of them, and 32 MB.
Index most_kept_of(const SummaryData& s) { return std::min(s.samples() / 8, (Index{1} << 22) / s.width()); }

Reading reading_of(const SummaryData& s, const Runner& run, Slices slices) {
  Reading reading;
  reading.y_channels = range(0, s.ny);
  reading.u_channels = range(0, s.nu);
  reading.z_channels = range(0, s.nz);
  reading.lay_out(std::move(slices), run.execution(), 0, 0);
  return reading;
}

Statistics first_look(const SummaryData& s, const Runner& run) {
  // As a recording of their own, or the statistics' sample would have next to none of these rows.
  const Slices slices = excerpt(s.trials(), kFirstLook);
  const Runner held = holding(run.quiet(), slices);
  const Runner alone(held.summary()->joined(slices), {1, 0, nullptr});
  return alone(StatisticsRequest(reading_of(s, alone, slices_of(alone.recording().y))));
}

Statistics statistics_of(const SummaryData& s) {
  Statistics all = s.parts[0].statistics;
  for (std::size_t k = 1; k < s.parts.size(); ++k) all.merge(s.parts[k].statistics);
  return all;
}

/// Cuts the slices, and gives their statistics. `usual` is those of rows like them. A channel of y that was
/// never measured there is taken as dead, since it would leave no row whole. If `gated`, rows with far values
/// are kept.
std::pair<Cut, Statistics> cut_rows(const SummaryData& s, const Runner& run, const Slices& slices,
                                    const Statistics& usual, Index most_kept, bool gated) {
  const auto statistics = shared(StatisticsRequest(reading_of(s, run, slices)));
  const auto request = shared(CutRequest(statistics->reading));
  request->most_kept = most_kept;
  Reading& r = request->reading;
  r.window = s.lags + 1;
  const Index rows =
      run.execution().chunk_rows > 0 ? r.layout.rows : std::max(r.layout.rows, kRowsPerLag * s.lags);
  statistics->reading.layout = r.layout = Layout(slices, rows, r.window);

  Vec centre = usual.mean;
  for (auto [gate, first, count] :
       {std::tuple(&r.y_cleaning, Index{0}, s.ny), {&r.z_cleaning, s.ny + s.nu, s.nz}}) {
    Cleaning cleaning = gate_for(usual, first, count);
    cleaning.limit *= kShareOfGate;
    centre.segment(first, count) =
        (cleaning.limit.array() < HUGE_VAL).select(cleaning.centre, centre.segment(first, count));
    if (gated && count > 0) *gate = shared(with_fixed_limits(std::move(cleaning)));
  }

  Vec measured = usual.count.head(s.ny);
  for (bool again = false;; again = true) {
    r.y_channels.clear();
    for (Index j = 0; j < s.ny; ++j)
      if (measured[j] > 0 || !measured.any()) r.y_channels.push_back(j);
    const Indices columns = s.columns_of(r);
    r.centre = centre(columns);
    const Results results = run.run({request, statistics});
    Cut& cut = value_of<Cut>(results[0]);
    const Statistics& found = value_of<Statistics>(results[1]);
    if (cut.full) return {std::move(cut), found};
    complete(cut, columns, s.width(), s.lags);
    if (!gated) std::tie(cut.remainder.least, cut.remainder.greatest) = std::tie(found.least, found.greatest);

    // Read again if a dead channel was not, or if the centre was ten deviations off, which costs two digits.
    const Remainder& rest = cut.remainder;
    if (again || rest.count == 0) return {std::move(cut), found};
    const Eigen::ArrayXd shift = rest.total / double(rest.count);
    const bool far = (shift * rest.total.array() > 0.99 * rest.lags.diagonal().array()).any();
    if (!far && !(shift.isNaN() && found.count.array() > 0).any()) return {std::move(cut), found};
    measured += found.count.head(s.ny);
    centre = shift.isNaN().select(found.mean, rest.centre + shift.matrix());
    centre = (rest.least.array() == rest.greatest.array()).select(rest.least, centre);
  }
}

/// With a part for each fold of each of these counts. Returns false if there were too many rows to keep.
bool add_parts(SummaryData& s, const Runner& run, const Indices& fold_counts, const Statistics& usual,
               Index most_kept, bool gated) {
  const Slices trials = s.trials();
  std::set<Index> ends{s.samples()};
  for (Index count : fold_counts) {
    if (count > s.samples() / 2) continue;
    const Folds folds(trials, count);
    for (Index fold = 0, end = 0; fold < count; ++fold) ends.insert(end += samples_in(folds[fold]));
  }
  std::optional<Progress> progress;
  if (ends.size() > 1) progress.emplace(run.execution(), "summary", size_of(ends));
  for (Index end : ends) {
    const Index begin = s.parts.empty() ? 0 : s.parts.back().end;
    auto [cut, statistics] = cut_rows(s, progress ? run.quiet() : run, part_of(trials, begin, end), usual,
                                      most_kept - size_of(s.kept.positions), gated);
    if (cut.full) return false;
    s.kept.append(cut.kept);
    s.parts.push_back(
        {begin, end, std::move(statistics), std::move(cut.remainder), size_of(cut.kept.positions)});
    if (progress) progress->advance();
  }
  return true;
}

/// Until a summary has this many rows, they are smaller than their sums, and quicker to fit.
Index fewest_to_cut(const SummaryData& s) { return 2 * s.lags * s.width(); }

/// The joined rows are a recording like any other, so the rows where two parts met can be cut from them.
void cut_again(SummaryData& s, Part& part) {
  const Index first = s.kept.before(part.begin);
  const Index count = s.kept.before(part.end) - first;
  if (s.samples() < fewest_to_cut(s) ||
      count <= part.kept_when_cut + std::max(s.lags, part.kept_when_cut / 2))
    return;
  const Runner run(s.joined(part_of(s.trials(), part.begin, part.end)), {1, 0, nullptr});
  const auto [cut, statistics] =
      cut_rows(s, run, slices_of(run.recording().y), statistics_of(s), count, true);
  part.cut.add(cut.remainder, (s.lags + 1) * s.width());
  const Index left = part.kept_when_cut = size_of(cut.kept.positions);

  auto& [positions, values] = s.kept;
  for (Index k = 0; k < left; ++k) positions[first + k] = positions[first + cut.kept.positions[k]];
  positions.erase(positions.begin() + first + left, positions.begin() + first + count);
  const auto unused =
      std::copy(cut.kept.values.begin(), cut.kept.values.end(), values.begin() + first * s.width());
  values.erase(unused, unused + (count - left) * s.width());
}

/// Joins the two neighbours that are shortest together.
void join_two_parts(SummaryData& s) {
  const auto length = [](auto part) { return part[1].end - part->begin; };
  auto first = s.parts.begin();
  for (auto part = first; part + 1 != s.parts.end(); ++part)
    if (length(part) < length(first)) first = part;
  first->end = first[1].end;
  first->statistics.merge(first[1].statistics);
  first->cut.add(first[1].cut, (s.lags + 1) * s.width());
  s.parts.erase(first + 1);
  cut_again(s, *first);
}

}  // namespace

// The leading and the lagged sample of each product both sum to the total.
void Remainder::recentre(const Vec& to) {
  const Vec shift = to - std::exchange(centre, to);
  const Vec later = total;
  total -= double(count) * shift;
  const Mat change = mul(total, shift.transpose()) + mul(shift, later.transpose());
  for (Index at = 0; at < lags.cols(); at += shift.size()) lags.middleCols(at, shift.size()) -= change;
}

void Remainder::add(const Remainder& other, Index columns) {
  if (other.count == 0) return;
  if (count == 0) {
    *this = {other.count, other.centre,   other.total,
             other.least, other.greatest, other.lags.leftCols(columns)};
    return;
  }
  if (lags.cols() > columns) lags = lags.leftCols(columns).eval();
  if (centre != other.centre) recentre(other.centre);
  count += other.count;
  total += other.total;
  least = least.cwiseMin(other.least);
  greatest = greatest.cwiseMax(other.greatest);
  lags += other.lags.leftCols(columns);
}

Index KeptRows::before(Index position) const {
  return std::lower_bound(positions.begin(), positions.end(), position) - positions.begin();
}

void KeptRows::append(const KeptRows& later, Index shift) {
  for (Index position : later.positions) positions.push_back(position + shift);
  values.insert(values.end(), later.values.begin(), later.values.end());
}

Indices SummaryData::columns_of(const Reading& reading) const {
  Indices columns = reading.y_channels;
  for (Index j : reading.u_channels) columns.push_back(ny + j);
  for (Index j : reading.z_channels) columns.push_back(ny + nu + j);
  return columns;
}

Slices SummaryData::trials() const {
  Slices all;
  for (Index k = 0; k + 1 < size_of(starts); ++k) all.push_back({k, 0, starts[k + 1] - starts[k]});
  return all;
}

Recording SummaryData::recording(Index count, const std::function<Trial(Index, Index, Index)>& trial) const {
  const auto signal = [&](Index first, Index columns, const std::vector<std::string>& names) {
    Signal out;
    for (Index k = 0; k < count && columns > 0; ++k) out.trials.push_back(trial(k, first, columns));
    out.names = names;
    return out;
  };
  return {signal(0, ny, y_names), signal(ny + nu, nz, z_names), signal(ny, nu, u_names)};
}

Recording SummaryData::joined(const Slices& slices) const {
  return recording(size_of(slices), [&](Index k, Index column, Index columns) {
    const Index first = kept.before(starts[slices[k].trial] + slices[k].begin);
    const Index rows = kept.before(starts[slices[k].trial] + slices[k].end) - first;
    return View(kept.values.data() + (rows > 0 ? first * width() + column : 0), rows, columns, width(), 1);
  });
}

Slices SummaryData::kept_runs(const Slices& slices) const {
  Slices runs;
  for (const Slice& slice : slices) {
    const Index start = starts[slice.trial];
    for (Index first = kept.before(start + slice.begin), k = first, last = kept.before(start + slice.end);
         k < last; ++k) {
      const Index row = kept.positions[k] - start;
      if (k == first || runs.back().end != row) runs.push_back({slice.trial, row, row});
      ++runs.back().end;
    }
  }
  return runs;
}

void Cut::merge(const Cut& other) {
  remainder.add(other.remainder, other.remainder.lags.cols());
  kept.append(other.kept);
  full |= other.full;
}

WorkerPtr CutRequest::worker(const Assignment& assignment) const {
  return std::make_unique<CutWorker>(*this, assignment);
}

SummaryData summarise(const Runner& run, Index lags, const SummaryData* before) {
  require_at_least("lags", lags, 1);
  SummaryData s = shaped_like(run.recording(), lags);
  const double d = double(s.width());
  require_memory(text("a summary with ", lags, " lags of ", counted(s.width(), "channel")),
                 (kMostParts + 8) * double(lags) * d * (d + 32), "lower lags");
  const Index earlier = before ? before->samples() : 0;
  const bool one_part = s.samples() * kMostParts < 2 * earlier;
  const auto room = Index(allowed_memory() / 8 / (sizeof(double) * (d + 1)));
  const bool whole = earlier + s.samples() < fewest_to_cut(s);
  if (whole) s.lags = s.samples();  // so that no row is cut
  if (!add_parts(s, run, one_part ? Indices() : Indices(std::begin(kExactFolds), std::end(kExactFolds)),
                 earlier >= kFirstLook ? statistics_of(*before) : first_look(s, run),
                 room - (before ? size_of(before->kept.positions) : 0), true))
    refuse("a summary keeps every row within ", lags,
           " samples of a trial's end or of a missing or far value, and here those would not fit in memory; "
           "lower lags, or fit the recording itself");
  s.lags = lags;
  for (Part& part : s.parts) part.kept_when_cut *= !whole;
  return s;
}

void append(SummaryData& s, const SummaryData& later, bool continues) {
  const Index shift = s.samples();
  if (continues) s.starts.pop_back();
  for (std::size_t k = 1; k < later.starts.size(); ++k) s.starts.push_back(shift + later.starts[k]);
  s.lags = std::min(s.lags, later.lags);
  s.kept.append(later.kept, shift);
  for (Part part : later.parts) {
    part.begin += shift;
    part.end += shift;
    s.parts.push_back(std::move(part));
  }
  while (size_of(s.parts) > kMostParts) join_two_parts(s);
}

void require_summary(const SummaryData& s) {
  constexpr Index kLargest = Index{1} << 20;  // so that products of sizes cannot overflow
  const auto require = [](bool holds) {
    if (!holds) refuse("the summary's records do not agree with one another");
  };
  for (Index size : {s.lags - 1, s.ny - 1, s.nu, s.nz}) require(size >= 0 && size < kLargest);
  const Index d = s.width();
  const Indices& positions = s.kept.positions;
  require(!s.parts.empty() && !s.starts.empty() && s.starts[0] == 0 && s.samples() < kLargest * kLargest &&
          std::is_sorted(s.starts.begin(), s.starts.end()) &&
          size_of(s.kept.values) == size_of(positions) * d &&
          std::adjacent_find(positions.begin(), positions.end(), std::greater_equal()) == positions.end() &&
          s.kept.before(0) == 0 && s.kept.before(s.samples()) == size_of(positions));
  Index end = 0;
  for (const Part& part : s.parts) {
    const Remainder& r = part.cut;
    const Statistics& found = part.statistics;
    require(part.begin == end && part.end > end && part.end <= s.samples() && part.kept_when_cut >= 0 &&
            part.kept_when_cut <= part.end && found.has_columns(d));
    end = part.end;
    require(r.count == end - part.begin - (s.kept.before(end) - s.kept.before(part.begin)));
    for (const Vec* values : {&r.centre, &r.total, &r.least, &r.greatest})
      require(r.count == 0 || values->size() == d);
    require(r.count == 0 || (r.lags.rows() == d && r.lags.cols() >= (s.lags + 1) * d));
  }
  require(end == s.samples());
  for (const auto& [names, n] : {std::pair(&s.y_names, s.ny), {&s.u_names, s.nu}, {&s.z_names, s.nz}})
    require(names->empty() || size_of(*names) == n);
}

// Sampling intervals that come from times differ by their rounding.
std::optional<double> dt_with(const SummaryData* s, std::optional<double> dt) {
  if (!s || !s->dt) return dt;
  if (dt && std::abs(*s->dt - *dt) > 1e-3 * *s->dt)
    refuse("the summary has dt = ", *s->dt, ", so it cannot go with dt = ", *dt);
  return dt ? dt : s->dt;
}

Index lags_that_pay(const Recording& r, Index folds) {
  const SummaryData s = shaped_like(r, 0);
  const Index stretches = size_of(s.starts) - 1 + folds;
  return std::min(s.samples() / (kRowsPerLagAndChannel * s.width()), most_kept_of(s) / (2 * stretches));
}

Index most_lags(const Recording& r, Index folds) {
  const Index ns = channels_of(r.y) + channels_of(r.u);
  return std::min({lags_that_pay(r, folds), kMostLags, std::max(kFewestLags, 2 * kLargestSums / (ns * ns))});
}

Runner summarised(const Runner& run, Index folds, Index lags,
                  const std::function<bool(const Statistics&)>& will_be_tried) {
  if (run.summary()) return run;
  const SummaryData empty = shaped_like(run.recording(), lags);
  // Holes that show in so few rows would leave next to nothing to cut.
  const Statistics usual = first_look(empty, run);
  if ((usual.count.array() > 0 && usual.count.array() < usual.count.maxCoeff()).any() ||
      usual.count.maxCoeff() < double(std::min(kFirstLook, empty.samples())))
    return run;
  const auto made = [&](const Statistics& like, bool for_repairs, const Runner& otherwise) {
    Indices counts = for_repairs ? Indices{2, Statistics::kParts} : Indices();
    if (folds > 1) counts.push_back(folds);
    // Heavy tails leave a gate too little to cut.
    for (int gated = for_repairs; gated >= 0; --gated)
      if (SummaryData s = empty; add_parts(s, run, counts, like, most_kept_of(s), gated))
        return run.with(shared(std::move(s)));
    return otherwise;
  };
  const bool foreseen = will_be_tried(usual);
  const Runner first = made(usual, foreseen, run);
  if (!first.summary() || foreseen) return first;
  const Statistics all = statistics_of(*first.summary());
  return will_be_tried(all) ? made(all, true, first) : first;
}

Runner holding(const Runner& run, const Slices& slices) {
  SummaryData s = shaped_like(run.recording(), 0);
  CutRequest request(reading_of(s, run, slices));
  request.reading.centre.setZero(s.width());
  request.cuts = false;
  request.most_kept = samples_in(slices);
  s.kept = run.with(nullptr)(std::move(request)).kept;
  return run.with(shared(std::move(s)));
}

}  // namespace psidx
