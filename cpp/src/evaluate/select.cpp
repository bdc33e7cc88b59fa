#include "psidx/select.hpp"

#include <algorithm>
#include <cmath>
#include <mutex>

#include "base/errors.hpp"
#include "base/interrupt.hpp"
#include "decode/score.hpp"
#include "evaluate/folds.hpp"
#include "fit/fitter.hpp"
#include "fit/validate.hpp"

namespace psidx {
namespace {

struct Entry {
  Candidate candidate;
  std::vector<double> scores;
  std::string refusal;
};

template <class T>
std::vector<T> distinct(const std::vector<T>& values) {
  std::vector<T> out;
  for (const T& value : values)
    if (std::find(out.begin(), out.end(), value) == out.end()) out.push_back(value);
  return out;
}

/// Horizons that leave a few windows for each regressor, and whose factorization takes a moment.
Indices default_horizons(const Recording& r, Index folds) {
  const Index channels = channels_of(r.y) + 2 * channels_of(r.u);
  const Indices lengths = lengths_of(r.y);
  Indices horizons;
  for (Index i : {2, 3, 5, 10, 20, 40}) {
    const Index windows = count_windows(lengths, 2 * i) * (folds - 1) / folds,
                regressors = (i + 1) * channels;
    const bool whole = 2 * windows >= total(lengths) * (folds - 1) / folds;
    if (i == 2 || (whole && windows >= 2 * regressors && regressors <= (i > 5 ? 1200 : 2500)))
      horizons.push_back(i);
  }
  if (horizons.size() > 4) horizons.erase(horizons.begin(), horizons.end() - 4);
  return horizons;
}

/// (nx, n1). States learned from y alone often help a filter, so the default grid tries a few shares of them.
std::vector<std::pair<Index, std::optional<Index>>> orders(const SelectOptions& o, Index samples,
                                                           bool has_z) {
  Indices sizes = o.nx;
  for (Index nx = 1; o.nx.empty() && nx <= (samples <= 100000 ? 64 : 32); nx *= 2) sizes.push_back(nx);
  std::vector<std::pair<Index, std::optional<Index>>> out;
  for (Index nx : sizes) {
    for (const std::optional<Index>& n1 : o.n1) out.emplace_back(nx, n1);
    if (!o.n1.empty()) continue;
    out.emplace_back(nx, std::nullopt);
    if (!o.nx.empty() || !has_z) continue;
    if (nx >= 4) out.emplace_back(nx, nx / 2);
    if (nx >= 32) out.emplace_back(nx, nx / 4);
  }
  return distinct(out);
}

/// In the order of the grid. A default order that the horizon cannot carry is left out, and not listed.
std::vector<Entry> make_grid(const SelectOptions& o, const Recording& r) {
  std::vector<Entry> grid;
  const Index samples = total(lengths_of(r.y));
  const double ny = double(channels_of(r.y)), nz = double(channels_of(r.z));
  for (Index horizon : distinct(o.horizon.empty() ? default_horizons(r, o.folds) : o.horizon)) {
    const double rows = double(horizon);
    std::vector<double> ridges = o.ridge.empty() ? std::vector<double>{0} : distinct(o.ridge);
    if (o.ridge.empty() && double(samples) < 500 * ny * rows) ridges.push_back(0.3);
    for (double ridge : ridges)
      for (const auto& [nx, n1] : orders(o, samples, nz > 0)) {
        const double from_z = n1 ? double(*n1) : std::min(double(nx), nz * (rows - 1));
        const bool carried =
            double(nx) <= ny * rows && from_z <= nz * (rows - 1) && double(nx) - from_z <= ny * (rows - 1);
        if (carried || !o.nx.empty() || nx == 1) grid.push_back({{nx, n1, horizon, ridge}, {}, ""});
      }
  }
  return grid;
}

FitOptions options_for(const Candidate& c, FitOptions options) {
  options.nx = c.nx, options.n1 = c.n1, options.horizon = c.horizon, options.ridge = c.ridge;
  return options;
}

/// The mean of the values that are not NaN, and its standard error.
std::pair<double, double> mean_and_error(const std::vector<double>& values) {
  double n = 0, sum = 0, squares = 0;
  for (double v : values)
    if (!std::isnan(v)) ++n, sum += v;
  if (n == 0) return {NAN, 0};
  for (double v : values)
    if (!std::isnan(v)) squares += std::pow(v - sum / n, 2);
  return {sum / n, n > 1 ? std::sqrt(squares / (n - 1) / n) : 0};
}

double held_out_score(const Model& model, Decoder decoder, const Recording& test,
                      const Execution& execution) {
  Score score(decoder == Decoder::predict_y ? test.y : test.z);
  std::mutex one_at_a_time;
  const Sink sink = [&](Index trial, Index begin, View estimates) {
    const std::lock_guard<std::mutex> lock(one_at_a_time);
    score.add(trial, begin, estimates);
  };
  decode(model, decoder, test.y, test.u, sink, {1, {}, execution});
  return mean_and_error(score.r2()).first;
}

void score_grid(std::vector<Entry>& grid, const SelectOptions& o, const Recording& recording) {
  const std::vector<Recording> folds = split_folds(recording, o.folds);
  FitOptions quiet = o.fit;
  quiet.execution.progress = nullptr;
  const Extent extent = o.decoder == Decoder::smooth || o.decoder == Decoder::forward_backward
                            ? Extent::smoother
                            : Extent::causal;
  if (extent == Extent::causal) quiet.backward = Backward::none;

  // A fitter shares the most with a steady ridge and falling orders.
  std::map<Index, std::vector<Entry*>> by_horizon;
  for (Entry& entry : grid) by_horizon[entry.candidate.horizon].push_back(&entry);
  Index done = 0;
  const auto tell = [&] {
    if (o.fit.execution.progress) o.fit.execution.progress("candidates", done, size_of(grid) * o.folds);
  };
  const InterruptScope scope(tell);
  for (auto& [horizon, entries] : by_horizon) {
    std::stable_sort(entries.begin(), entries.end(), [](const Entry* a, const Entry* b) {
      return std::make_pair(a->candidate.ridge, b->candidate.nx) <
             std::make_pair(b->candidate.ridge, a->candidate.nx);
    });
    FoldSums sums(folds, quiet.execution);
    for (Index fold = 0; fold < o.folds; ++fold) {
      const Recording training = join_folds(folds, fold);
      Fitter fitter(training, sums.runner(training, fold));
      for (Entry* entry : entries) {
        try {
          if (entry->refusal.empty())
            entry->scores.push_back(held_out_score(fitter.fit(options_for(entry->candidate, quiet), extent),
                                                   o.decoder, folds[fold], quiet.execution));
        } catch (const std::invalid_argument& error) {
          entry->refusal = error.what();
        }
        ++done;
      }
    }
  }
  tell();
}

Candidate choose(const std::vector<Selection::Scored>& scored, bool one_standard_error) {
  const auto mean = [](const Selection::Scored& s) { return mean_and_error(s.scores).first; };
  const Selection::Scored* best = &scored[0];
  for (const auto& s : scored)
    if (mean(s) > mean(*best)) best = &s;
  if (!one_standard_error) return best->candidate;
  const double bar = mean(*best) - mean_and_error(best->scores).second;
  const auto complexity = [&](const Selection::Scored& s) {
    return std::make_tuple(s.candidate.nx, s.candidate.horizon, -s.candidate.ridge, -mean(s));
  };
  for (const auto& s : scored)
    if (mean(s) >= bar && complexity(s) < complexity(*best)) best = &s;
  return best->candidate;
}

}  // namespace

Selection select(const Signal& y, const Signal& z, const SelectOptions& o, const Signal& u) {
  const Recording recording{y, z, u};
  require_recording(recording);
  require_execution(o.fit.execution);
  if (o.decoder == Decoder::states)
    refuse("states have no truth to be scored against; choose another decoder");
  if (z.trials.empty() && o.decoder != Decoder::predict_y)
    refuse("without z, the only decoder to score is predict_y");
  if (o.folds < 2) refuse("folds is ", o.folds, ", but must be at least 2");
  for (double ridge : o.ridge)
    if (std::isnan(ridge)) refuse("ridge is nan, but must be a number");
  // Faults of the data are refused here, once, and at their rows in the whole recording.
  Pass look;
  look.y_channels = range(0, channels_of(y)), look.z_channels = range(0, channels_of(z));
  look.u_channels = range(0, channels_of(u));
  look.layout = Layout(lengths_of(y), choose_chunk_rows(o.fit.execution.chunk_rows, look.width(), 0, 0), 0);
  static_cast<void>(local_runner(recording, o.fit.execution)(look));

  std::vector<Entry> grid = make_grid(o, recording);
  score_grid(grid, o, recording);
  std::vector<Selection::Scored> scored;
  std::vector<Selection::Skipped> skipped;
  for (Entry& entry : grid) {
    if (entry.refusal.empty() && std::isnan(mean_and_error(entry.scores).first))
      entry.refusal = "no fold has a channel that varies, to score against";
    if (entry.refusal.empty())
      scored.push_back({entry.candidate, std::move(entry.scores)});
    else
      skipped.push_back({entry.candidate, std::move(entry.refusal)});
  }
  if (scored.empty())
    refuse("none of the ", counted(size_of(grid), "candidate"),
           " can be fitted on the training folds; for the first, ", skipped[0].reason);
  const Candidate best = choose(scored, o.one_standard_error);
  return {best, fit(y, z, options_for(best, o.fit), u), std::move(scored), std::move(skipped)};
}

}  // namespace psidx
