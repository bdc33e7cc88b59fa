#include "psid/screen.hpp"

#include <utility>

#include "passes/gram.hpp"

namespace psidx {
namespace {

/// Half the gap between neighbouring values near 1.
constexpr double kFloatRounding = 6e-8;
constexpr double kDoubleRounding = 1.2e-16;
/// Covariances, and products of those, of values outside 1 / this to this would leave double's range.
constexpr double kLargestValue = 1e100;
/// A channel of y that is measured less often than this, next to the best, would cost nearly all the windows,
/// or have to be nearly all invented.
constexpr double kLeastMeasured = 0.1;

/// Holes are imputed, which is slow, once less than these shares are whole. Scattered holes cost windows
/// first, and a channel's long absence costs as many rows.
constexpr double kWholeWindows = 0.5;
constexpr double kWholeRows = 0.9;

constexpr Index kFirstSamples = 256;
/// In standard deviations. Moving the sums this far costs them two digits.
constexpr double kFarthestCentre = 10;

/// Why a column carries nothing to learn from, or nothing. `best_measured` is a count, and 0 but for y.
std::string flaw(const Statistics& s, Index j, double best_measured) {
  const double n = s.count[j];
  const double range = s.greatest[j] - s.least[j];
  if (n == 0) return "never measured";
  if (n < kLeastMeasured * best_measured) return "measured in only " + counted(Index(n), "sample");
  if (range <= 4e-16 * std::abs(s.mean[j])) return s.mean[j] == 0 ? "silent" : "constant";
  // If all samples but one are equal, the mean is range / n from an extreme, and the squares sum to
  // range^2 (n - 1) / n.
  const double nearest = std::min(s.mean[j] - s.least[j], s.greatest[j] - s.mean[j]);
  const bool spike =
      n * nearest < 1.01 * range && std::abs(s.squares[j] / (range * range) - (n - 1) / n) < 1e-9;
  return best_measured > 0 && spike ? "constant but for a single spike" : "";
}

void require_learnable(const Training& t, const Statistics& s, Index j) {
  const Channel channel = channel_at(t.recording(), j);
  if (s.count[j] == 0 && &channel.signal == &t.recording().z)
    refuse("z's ", channel.label(), " is missing in all ", samples_in(t.trials),
           " samples, so it cannot be learned; remove it");
  const double size = std::max(std::abs(s.least[j]), std::abs(s.greatest[j]));
  if (s.count[j] > 0 && size > 0 && !(size > 1 / kLargestValue && size < kLargestValue))
    refuse(channel.name, "'s ", channel.label(), " has values of size ", size,
           ", whose covariances double precision cannot hold; rescale it to between 1e-100 and 1e100");
}

/// For one signal, whose columns follow those already seen.
void keep_varying(const Training& t, const Signal& signal, bool remove_mean, Screened& s) {
  const Index first = s.means.size();
  const Index count = channels_of(signal);
  if (count == 0) return;
  const double best_measured = &signal == &t.recording().y ? s.statistics.count.head(count).maxCoeff() : 0;
  const std::size_t kept_before = s.columns.size();
  s.means.conservativeResize(first + count);
  for (Index j = first; j < first + count; ++j) {
    require_learnable(t, s.statistics, j);
    const std::string reason = flaw(s.statistics, j, best_measured);
    s.means[j] = remove_mean || !reason.empty() ? s.statistics.mean[j] : 0;
    if (reason.empty())
      s.columns.push_back(j);
    else
      s.set_aside.push_back({channel_at(t.recording(), j).name, j - first, reason});
  }
  if (s.columns.size() == kept_before && &signal != &t.recording().u)
    refuse(s.set_aside.back().signal, " has nothing to learn from: none of its ", counted(count, "channel"),
           " varies (channel 0 is ", flaw(s.statistics, first, best_measured), ")");
}

void require_z_at_every_lag(const Training& t, const Screened& s) {
  const Mat& seen = s.gaps.coverage.z_by_lag;
  for (Index j = 0; j < seen.cols(); ++j)
    if (seen.col(j).tail(s.shape.z_horizon).minCoeff() == 0 && t.options.n1 != 0)
      refuse(
          "z's ", channel_label(t.recording().z, s.reading.z_channels[j]),
          " is never measured at some lags of a window, as when it has a slower clock in short trials; lower "
          "horizon, or interpolate z");
}

/// Sets the gaps, and the reading's layout and rule for them. `counts` is the values measured, by column.
Screened with_gap_rule(const Training& t, Screened s, const Vec& counts) {
  Reading& r = s.reading;
  const Index samples = samples_in(t.trials);
  Gaps& gaps = s.gaps = {};
  gaps.y_holes = samples * r.ny() - Index(counts.head(r.ny()).sum());
  gaps.z_holes = samples * r.nz() - Index(counts.tail(r.nz()).sum());

  // Whether a row is in a long gap can depend on the rows for a window's length beyond it.
  r.window = s.shape.length();
  r.lay_out(t.trials, t.run.execution(), t.options.nx, gaps.any() ? 2 * r.window : r.window);
  if (!gaps.any()) return s;

  const Coverage& c = gaps.coverage = t.sum(CoverageRequest(r));
  const bool costly = double(c.whole_windows) < kWholeWindows * double(c.windows) ||
                      double(c.whole_rows) < kWholeRows * double(c.rows);
  r.use_holes = costly && c.measured.minCoeff() > 0;
  require_windows(t, s.shape, r.use_holes ? c.windows : c.whole_windows);
  if (!r.use_holes) return s;
  r.weights = double(c.rows) * c.measured.cwiseInverse();
  require_z_at_every_lag(t, s);
  s.shape.z_lag_weights = scaled(Mat(double(c.windows) * c.z_by_lag.cwiseMax(1).cwiseInverse()), {},
                                 r.weights.tail(r.nz()).cwiseInverse());
  gaps.whole_z = r.nz() == 0 || double(c.rows_with_z) >= 0.5 * c.measured.tail(r.nz()).minCoeff();
  return s;
}

/// Derives all that follows from the columns in use.
Screened described(const Training& t, Screened s) {
  Reading& r = s.reading = {};
  r.y_cleaning = t.repairs.y;
  r.z_cleaning = t.repairs.z;
  for (Index j : s.columns) {
    const Channel c = channel_at(t.recording(), j);
    (c.name[0] == 'y' ? r.y_channels : c.name[0] == 'u' ? r.u_channels : r.z_channels).push_back(c.index);
  }
  const Vec counts = s.statistics.count(s.columns);
  r.centre = s.means(s.columns);
  s.deviations = s.statistics.squares(s.columns).cwiseQuotient(counts).cwiseSqrt();
  s.shape = window_shape(t.options, r.ny(), r.nu(), r.nz());
  return with_gap_rule(t, std::move(s), counts);
}

/// The Gram matrix of [y, u, z, 1] over whole samples. Holes left at zero would hide a dependence, but too
/// few whole samples would feign one among rare units.
Mat whole_sample_gram(const Training& t, const Screened& s, const LaggedSums& sums) {
  const Index enough = std::max((sums.samples() + 4) / 5, 10 * s.reading.width());
  if (!s.reading.use_holes || s.gaps.coverage.whole_rows < enough) return sums.sample_gram();
  GramRequest request(s.reading);
  request.reading.use_holes = false;
  request.reading.weights.resize(0);
  Mat gram = t.run(std::move(request)).gram;
  mirror_upper(gram);
  return gram;
}

/// One signal's columns in use, `count` from `first`, and how they depend on one another.
struct SignalDependence : Dependence {
  Index first;
};

SignalDependence dependence_within(const Screened& s, const Mat& covariance, double samples, Index first,
                                   Index count) {
  // With fewer samples than channels, every channel would look dependent.
  if (samples <= double(count + 1)) return {{range(0, count), {}, {}}, first};
  Vec rounding(count);
  for (Index k = 0; k < count; ++k) {
    const Index j = s.columns[first + k];
    const double size = std::hypot(s.statistics.mean[j], s.deviations[first + k]);
    rounding[k] = (s.statistics.float32[j] > 0 ? kFloatRounding : kDoubleRounding) * size;
  }
  const In own = covariance.block(first, first, count, count);
  return {find_dependent(own, rounding, s.deviations.segment(first, count)), first};
}

/// Lists the dropped channels, each with the channels that give over a ten-thousandth of its size.
void note_dependent(const Recording& recording, const SignalDependence& d, Screened& s) {
  const auto channel = [&](Index k) { return channel_at(recording, s.columns[d.first + k]); };
  for (Index row = 0; row < size_of(d.dropped); ++row) {
    const double negligible = 1e-4 * s.deviations[d.first + d.dropped[row]];
    Indices sources;
    for (Index k = 0; k < size_of(d.kept); ++k)
      if (std::abs(d.coefficients(row, k)) * s.deviations[d.first + d.kept[k]] > negligible)
        sources.push_back(channel(d.kept[k]).index);
    const Channel dropped = channel(d.dropped[row]);
    std::string reason = "linearly dependent on channels " + listed(sources);
    if (sources.empty()) reason = "constant wherever the other channels are measured";
    if (sources.size() == 1) reason = "a duplicate of " + channel_label(dropped.signal, sources[0]);
    s.set_aside.push_back({dropped.name, dropped.index, reason});
  }
}

/// Records how y's dropped channels follow from the kept ones, so that predict_y still gives them. `offset`
/// is the mean of the samples that showed the dependence.
void follow_kept(const Dependence& d, const Vec& offset, Screened& s) {
  Mat follows = pick_cols(identity(offset.size()), d.kept);
  for (Index k = 0; k < size_of(d.dropped); ++k) follows.row(d.dropped[k]) = d.coefficients.row(k);
  const Vec predicted = apply(follows, Vec(offset(d.kept)));
  for (Index k : d.dropped) s.means[s.columns[k]] += offset[k] - predicted[k];
  s.y_from_used = mul(s.y_from_used, follows);
}

void require_some_kept(const char* name, const Dependence& d) {
  if (d.kept.empty() && !d.dropped.empty())
    refuse(name, " has nothing to learn from: it is constant wherever the other signals are measured");
}

/// Sets aside the channels of y and u that others determine, which their sums show. A dependent channel of z
/// stays, since it is still to be decoded, and only leaves z's future.
Screened without_dependent(const Training& t, Screened s, const LaggedSums& sums) {
  const Index width = s.reading.width();
  const Mat gram = whole_sample_gram(t, s, sums);
  const double samples = gram(width, width);
  const Vec offset = gram.col(width).head(width) / samples;
  const Mat covariance = gram.topLeftCorner(width, width) / samples - mul(offset, offset.transpose());
  const SignalDependence y = dependence_within(s, covariance, samples, 0, s.shape.ny);
  const SignalDependence u = dependence_within(s, covariance, samples, s.shape.ny, s.shape.nu);
  const SignalDependence z = dependence_within(s, covariance, samples, s.reading.ns(), s.shape.nz);
  require_some_kept("y", y);
  require_some_kept("z", z);

  if (y.dropped.empty() && u.dropped.empty()) {
    note_dependent(t.recording(), z, s);
    s.shape.z_independent = z.kept;
    return s;
  }
  // Other rows may be whole without these channels, so z is judged again from new sums.
  note_dependent(t.recording(), y, s);
  note_dependent(t.recording(), u, s);
  if (!y.dropped.empty()) follow_kept(y, offset.head(s.shape.ny), s);
  for (const SignalDependence* d : {&u, &y})
    for (auto k = d->dropped.rbegin(); k != d->dropped.rend(); ++k)
      s.columns.erase(s.columns.begin() + d->first + *k);
  return described(t, std::move(s));
}

/// Whether the sums that the screened recording needs follow from these.
bool serves(const Summed& summed, const Screened& data) {
  const auto& [sums, columns, with_holes] = summed;
  if (with_holes || data.reading.use_holes) return false;
  std::size_t found = 0;
  for (Index k = 0; k < size_of(columns); ++k) {
    const Index j = columns[k];
    if (found < data.columns.size() && data.columns[found] == j) {
      if (!(std::abs(data.statistics.mean[j] - sums.centre[k]) < kFarthestCentre * data.deviations[found++]))
        return false;
    } else if (data.statistics.count[j] < double(data.reading.layout.samples)) {
      return false;  // the holes of a channel that was set aside have cost windows
    }
  }
  return found == data.columns.size();
}

/// About a centre that is near enough to the reading's.
Summed sum_columns_in_use(const Training& t, const Screened& data) {
  LaggedSumsRequest request(data.reading);
  request.slack = kFarthestCentre / 2 * data.deviations;
  return {t.sum(std::move(request)), data.columns, data.reading.use_holes};
}

Shared<Hankel> with_flat_lags(Screened data, LaggedSums sums) {
  Vec hole_shares = Vec::Zero(data.shape.ny);
  if (data.reading.use_holes) hole_shares = 1 - data.reading.weights.head(data.shape.ny).array().inverse();
  Mat flat_lags = find_flat_lags(sums, data.y_deviations(), hole_shares);
  return shared(Hankel{std::move(data), std::move(sums), std::move(flat_lags)});
}

}  // namespace

Channel channel_at(const Recording& r, Index column) {
  const Index ny = channels_of(r.y);
  const Index nu = channels_of(r.u);
  if (column < ny) return {"y", r.y, column};
  if (column < ny + nu) return {"u", r.u, column - ny};
  return {"z", r.z, column - ny - nu};
}

Reading reading_of_all(const Training& t) {
  Reading r;
  r.y_cleaning = t.repairs.y;
  r.z_cleaning = t.repairs.z;
  r.y_channels = range(0, channels_of(t.recording().y));
  r.u_channels = range(0, channels_of(t.recording().u));
  r.z_channels = range(0, channels_of(t.recording().z));
  r.lay_out(t.trials, t.run.execution(), t.options.nx, 0);
  return r;
}

Screened screen(const Training& t, Statistics statistics) {
  Screened s;
  s.statistics = std::move(statistics);
  keep_varying(t, t.recording().y, t.options.remove_y_mean, s);
  const Index ny = s.means.size();
  s.y_from_used = pick_cols(identity(ny), s.columns);
  keep_varying(t, t.recording().u, t.options.remove_u_mean, s);
  keep_varying(t, t.recording().z, t.options.remove_z_mean, s);
  return described(t, std::move(s));
}

FirstPass first_pass(const Training& t) {
  const auto statistics = shared(StatisticsRequest(reading_of_all(t)));
  const Statistics first =
      t.run(StatisticsRequest(statistics->reading.over(part_of(t.run.at_hand(t.trials), 0, kFirstSamples))));
  const auto sums = shared(LaggedSumsRequest(statistics->reading));
  Reading& r = sums->reading;
  // A channel of y that is missing from the start is most likely dead, and would leave no window whole.
  Indices columns;
  for (Index j : r.y_channels)
    if (first.count[j] > 0) columns.push_back(j);
  if (!columns.empty()) r.y_channels = columns;
  columns = r.y_channels;
  for (Index j = statistics->reading.ny(); j < first.count.size(); ++j) columns.push_back(j);
  r.centre = first.mean(columns);
  sums->slack = Vec::Constant(r.width(), HUGE_VAL);
  r.window = window_shape(t.options, r.ny(), r.nu(), r.nz()).length();
  r.lay_out(t.trials, t.run.execution(), t.options.nx, r.window);
  statistics->reading.layout = r.layout;
  const Results found = t.folds->run(t.run, {sums, statistics}, {t.left_out, t.left_out});
  return {std::move(value_of<Statistics>(found[1])),
          {std::move(value_of<LaggedSums>(found[0])), columns, false}};
}

Shared<Hankel> sum_lags(const Training& t, FirstPass pass) {
  auto& [statistics, summed] = pass;
  Screened data = screen(t, std::move(statistics));
  // The sums show which channels depend on others. If any do, they are wanted again without those.
  do {
    if (!serves(summed, data)) summed = sum_columns_in_use(t, data);
    Indices kept;
    for (Index j : data.columns)
      kept.push_back(std::lower_bound(summed.columns.begin(), summed.columns.end(), j) -
                     summed.columns.begin());
    if (std::exchange(summed.columns, data.columns) != data.columns)
      summed.sums = summed.sums.of_channels(kept);
    summed.sums.recentre(data.reading.centre);
    data = without_dependent(t, std::move(data), summed.sums);
  } while (summed.columns != data.columns);
  look_for_feedback(data, summed.sums, t.options);
  return centred_before_an_early_step(with_flat_lags(std::move(data), std::move(summed.sums)));
}

Shared<Hankel> sum_lags_like(const Training& t, Screened data) {
  data.reading = data.reading.over(t.trials);
  LaggedSums sums = sum_columns_in_use(t, data).sums;
  sums.recentre(data.reading.centre);
  require_windows(t, data.shape, sums.count);
  return with_flat_lags(std::move(data), std::move(sums));
}

Shared<Hankel> recentred(Hankel data, const Vec& offsets) {
  data.reading.centre += offsets;
  data.sums.recentre(data.reading.centre);
  data.means.head(data.y_from_used.rows()) += apply(data.y_from_used, offsets.head(data.shape.ny));
  for (Index k = data.shape.ny; k < offsets.size(); ++k) data.means[data.columns[k]] += offsets[k];
  return shared(std::move(data));
}

}  // namespace psidx
