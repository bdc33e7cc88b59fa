#include <numeric>

#include "base/machine.hpp"
#include "evaluate/evaluate.hpp"
#include "fit/fit.hpp"
#include "model/decode.hpp"
#include "model/decoders.hpp"

namespace psidx {
namespace {

/// These keep a default search to seconds: a factorization grows with the cube of the regressors, and each
/// candidate's passes with the samples times the square of the states.
constexpr Index kMostRegressors = 1200;
constexpr Index kMostRegressorsOfShortHorizon = 2500;
constexpr Index kLongRecording = 100000;
/// With fewer samples than this for each regressor, a ridge is worth trying.
constexpr double kRidgeSamples = 500;
constexpr double kRidge = 0.3;

template <class T>
std::vector<T> distinct(const std::vector<T>& values) {
  std::vector<T> out;
  for (const T& value : values)
    if (std::find(out.begin(), out.end(), value) == out.end()) out.push_back(value);
  return out;
}

/// The longest four that leave two windows for each regressor, and lose under half of the samples at trials'
/// ends.
Indices default_horizons(const Recording& r, Index folds) {
  const Index channels = channels_of(r.y) + 2 * channels_of(r.u);
  const Slices trials = slices_of(r.y);
  const Index samples = samples_in(trials) * (folds - 1) / folds;
  Indices horizons{2};
  for (Index i : {3, 5, 10, 20, 40}) {
    const Index windows = count_windows(trials, 2 * i) * (folds - 1) / folds;
    const Index regressors = (i + 1) * channels;
    const bool quick = regressors <= (i > 5 ? kMostRegressors : kMostRegressorsOfShortHorizon);
    if (quick && 2 * windows >= samples && windows >= 2 * regressors) horizons.push_back(i);
  }
  if (horizons.size() > 4) horizons.erase(horizons.begin(), horizons.end() - 4);
  return horizons;
}

/// (nx, n1). States learned from y alone often help a filter, so the default grid tries a few shares of them.
std::vector<std::pair<Index, std::optional<Index>>> orders(const SelectOptions& o, Index samples,
                                                           bool has_z) {
  Indices sizes = o.nx;
  for (Index nx = 1; o.nx.empty() && nx <= (samples <= kLongRecording ? 64 : 32); nx *= 2)
    sizes.push_back(nx);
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

/// In doubles, since a caller's horizon may be absurd enough to overflow an integer.
bool carried(const Candidate& c, double ny, double nz) {
  const double nx = double(c.nx);
  const double shifted = double(c.horizon) - 1;
  const double n1 = c.n1 ? double(*c.n1) : std::min(nx, nz * shifted);
  return nx <= ny * double(c.horizon) && n1 <= nz * shifted && nx - n1 <= ny * shifted;
}

std::vector<Candidate> make_grid(const SelectOptions& o, const Recording& r) {
  const Index samples = samples_in(slices_of(r.y));
  const double ny = double(channels_of(r.y));
  const double nz = double(channels_of(r.z));
  std::vector<Candidate> grid;
  for (Index horizon : distinct(o.horizon.empty() ? default_horizons(r, o.folds) : o.horizon)) {
    std::vector<double> ridges = o.ridge.empty() ? std::vector<double>{0} : distinct(o.ridge);
    if (o.ridge.empty() && double(samples) < kRidgeSamples * ny * double(horizon)) ridges.push_back(kRidge);
    for (double ridge : ridges)
      for (const auto& [nx, n1] : orders(o, samples, nz > 0)) {
        const Candidate candidate{nx, n1, horizon, ridge};
        if (!o.nx.empty() || nx == 1 || carried(candidate, ny, nz)) grid.push_back(candidate);
      }
  }
  return grid;
}

/// A candidate's scores so far, or why it cannot be fitted.
struct Entry {
  Candidate candidate;
  std::vector<double> scores;
  std::string refusal;
  Index n1_used = 0;
};

FitOptions options_for(const Candidate& c, FitOptions options) {
  options.nx = c.nx;
  options.n1 = c.n1;
  options.horizon = c.horizon;
  options.ridge = c.ridge;
  return options;
}

/// Of the values that are not NaN.
struct Mean {
  explicit Mean(std::vector<double> values) {
    values.erase(std::remove_if(values.begin(), values.end(), [](double v) { return std::isnan(v); }),
                 values.end());
    const double n = double(values.size());
    if (n > 0) value = std::accumulate(values.begin(), values.end(), 0.0) / n;
    double squares = 0;
    for (double v : values) squares += std::pow(v - value, 2);
    if (n > 1) standard_error = std::sqrt(squares / (n - 1) / n);
  }

  double value = NAN;
  double standard_error = 0;
};

/// Scores the entries on one fold, from their fits to the others.
void add_scores(const std::vector<Entry*>& entries, Fit* fits, const SelectOptions& o) {
  const Runner& run = fits->run;
  const Slices& test = (*fits->folds)[fits->left_out];
  const Outputs outputs = o.decoder == Decoder::predict_y ? Outputs::y : Outputs::z;
  std::vector<EstimatesRequest> requests;
  std::vector<Entry*> decoded;
  for (Entry* entry : entries) {
    attempt(*fits, [&](Fit& fit) {
      const Model model = stabilised_if_asked(fit, validated(assemble(fit)));
      requests.push_back(o.simulated ? simulation(model, test, {outputs, {}, run.execution()})
                                     : decoding(model, o.decoder, test, {o.steps, {}, run.execution()}));
      entry->n1_used = fit.n1;
      decoded.push_back(entry);
    });
    if (entry->refusal.empty()) entry->refusal = refusal_of(*fits);
    ++fits;
  }
  const std::vector<ScoreSums> sums = score_each(run, std::move(requests));
  for (std::size_t k = 0; k < sums.size(); ++k) decoded[k]->scores.push_back(Mean(sums[k].r2()).value);
}

/// How many candidates' fits, to every fold, an eighth of the memory holds.
Index affordable(const std::vector<Entry*>& entries, const Recording& r, Index folds) {
  double nx = 0;
  for (const Entry* entry : entries) nx = std::max(nx, double(entry->candidate.nx));
  const double d = double(channels_of(r.y) + channels_of(r.u) + channels_of(r.z));
  const double doubles =
      8 * d * d + 4 * std::pow(4 * nx + d, 2) + 6 * nx * d * double(entries[0]->candidate.horizon);
  return Index(std::clamp(allowed_memory() / 8 / (sizeof(double) * doubles * double(folds)), 1.0,
                          double(entries.size())));
}

/// By horizon, and then in the order in which a batch shares the most: by ridge, and with falling nx.
std::map<Index, std::vector<Entry*>> in_batch_order(std::vector<Entry>& grid) {
  std::map<Index, std::vector<Entry*>> by_horizon;
  for (Entry& entry : grid) by_horizon[entry.candidate.horizon].push_back(&entry);
  for (auto& [horizon, entries] : by_horizon)
    std::stable_sort(entries.begin(), entries.end(), [](const Entry* a, const Entry* b) {
      return std::make_pair(a->candidate.ridge, b->candidate.nx) <
             std::make_pair(b->candidate.ridge, a->candidate.nx);
    });
  return by_horizon;
}

void score_grid(std::vector<Entry>& grid, const Runner& run, const SelectOptions& o) {
  const DecoderTraits& scored = traits_of(o.decoder);
  const Goal goal = scored.target == Target::y   ? Goal::dynamics
                    : scored.given == Given::all ? Goal::smoother
                                                 : Goal::filter;
  FitOptions options = o.fit;
  if (goal != Goal::smoother) options.backward = Backward::none;
  Progress progress(run.execution(), "candidates", size_of(grid) * o.folds);
  for (const auto& [horizon, entries] : in_batch_order(grid)) {
    const auto folds = std::make_shared<Folds>(slices_of(run.recording().y), o.folds);
    const Index most = affordable(entries, run.recording(), o.folds);
    for (Index first = 0; first < size_of(entries); first += most) {
      const std::vector<Entry*> some(entries.begin() + first,
                                     entries.begin() + std::min(first + most, size_of(entries)));
      std::vector<Fit> batch;
      for (Index fold = 0; fold < o.folds; ++fold)
        for (const Entry* entry : some)
          batch.emplace_back(run.quiet(), folds, fold, options_for(entry->candidate, options));
      fit_batch(batch, goal, &progress);
      for (Index fold = 0; fold < o.folds; ++fold) add_scores(some, &batch[fold * size_of(some)], o);
    }
  }
}

Candidate choose(const std::vector<Selection::Scored>& scored, bool one_standard_error) {
  const auto mean = [](const Selection::Scored& s) { return Mean(s.scores).value; };
  const Selection::Scored* best = &scored[0];
  for (const auto& s : scored)
    if (mean(s) > mean(*best)) best = &s;
  if (!one_standard_error) return best->candidate;
  const double bar = mean(*best) - Mean(best->scores).standard_error;
  const auto complexity = [&](const Selection::Scored& s) {
    return std::make_tuple(s.candidate.nx, s.candidate.horizon, -s.candidate.ridge, -mean(s));
  };
  for (const auto& s : scored)
    if (mean(s) >= bar && complexity(s) < complexity(*best)) best = &s;
  return best->candidate;
}

SelectOptions with_defaults(SelectOptions o, bool has_z) {
  if (o.decoder != Decoder::filter) return o;
  o.simulated |= !has_z && o.steps == 1 && o.fit.focus == Focus::simulation;
  o.decoder = !has_z || o.simulated ? Decoder::predict_y : o.steps > 1 ? Decoder::predict : Decoder::filter;
  return o;
}

void require_options(const Recording& recording, const SelectOptions& o) {
  require_recording(recording);
  if (o.decoder == Decoder::states)
    refuse("states have no truth to be scored against; choose another decoder");
  if (o.decoder < Decoder::predict || o.decoder > Decoder::predict_y)
    refuse("decoder is ", static_cast<int>(o.decoder), ", which is none of psidx::Decoder's values");
  if (recording.z.trials.empty() && o.decoder != Decoder::predict_y)
    refuse("without z, the only decoder to score is predict_y, or a simulation of y");
  require_at_least("steps", o.steps, 1);
  const bool predicts = o.decoder == Decoder::predict || o.decoder == Decoder::predict_y;
  if (o.steps > 1 && (o.simulated || !predicts)) refuse("steps applies to predictions only");
  if (o.simulated && !predicts) refuse("a simulation is scored as predict, for z, or as predict_y");
  if (o.simulated && recording.u.trials.empty()) refuse("scoring a simulation needs the inputs u");
  require_at_least("folds", o.folds, 2);
  for (double ridge : o.ridge)
    if (std::isnan(ridge)) refuse("ridge is nan, but must be a number");
}

}  // namespace

Selection select(const Runner& run, const SelectOptions& asked) {
  const Recording& recording = run.recording();
  const SelectOptions o = with_defaults(asked, recording.has_z());
  require_options(recording, o);
  std::vector<Entry> grid;
  for (const Candidate& candidate : make_grid(o, recording)) grid.push_back({candidate, {}, ""});
  score_grid(grid, run, o);
  std::vector<Selection::Scored> scored;
  std::vector<Selection::Skipped> skipped;
  for (Entry& entry : grid) {
    if (entry.refusal.empty() && std::isnan(Mean(entry.scores).value))
      entry.refusal = "no fold has a channel that varies, to score against";
    if (entry.refusal.empty())
      scored.push_back({entry.candidate, std::move(entry.scores), entry.n1_used});
    else
      skipped.push_back({entry.candidate, std::move(entry.refusal)});
  }
  if (scored.empty())
    refuse("none of the ", counted(size_of(grid), "candidate"),
           " can be fitted on the training folds; for the first, ", skipped[0].reason);
  const Candidate best = choose(scored, o.one_standard_error);
  return {best, fit(run, options_for(best, o.fit)), std::move(scored), std::move(skipped)};
}

Selection select(const Signal& y, const Signal& z, const SelectOptions& options, const Signal& u) {
  return select(Runner({y, z, u}, options.fit.execution), options);
}

}  // namespace psidx
