// Choosing the orders. What the caller gives is scored in full. The rest is climbed: the orders and then the
// horizon are doubled for as long as the held-out score gains.
#include <deque>

#include "base/machine.hpp"
#include "evaluate/evaluate.hpp"
#include "fit/fit.hpp"
#include "model/decode.hpp"
#include "model/decoders.hpp"
#include "passes/summary.hpp"

namespace psidx {
namespace {

constexpr Index kFirstOrders[] = {1, 2, 4, 8, 16};
/// Beyond this a fit is costly, so only the neighbours of the best candidate are tried.
constexpr Index kCheapStates = 16;
constexpr Index kMostStates = 256;
constexpr Index kHorizons[] = {2, 3, 5, 10, 20, 40, 80, 160, 320};
/// The climb starts at the usual horizon, or below it if that has more regressors than this.
constexpr Index kQuickRegressors = 250;
/// With fewer samples than this for each regressor, a ridge is worth trying.
constexpr double kRidgeSamples = 500;
constexpr double kRidge = 0.3;

/// The held-out R2 that a step must gain for the climb to go on. Later steps gain less, and cost more.
double worth_a_step(Index nx) { return 1e-3 * std::max(1.0, double(nx) / kCheapStates); }

/// Of the values that are not NaN.
struct Mean {
  explicit Mean(const std::vector<double>& values) : value(mean_of_known(as_vec(values))) {
    const Eigen::ArrayXd squares = (as_vec(values).array() - value).square();
    if (const double n = double((!squares.isNaN()).count()); n > 1)
      standard_error = std::sqrt(mean_of_known(squares) / (n - 1));
  }

  double value;
  double standard_error = 0;
};

/// A candidate's scores so far, or why it cannot be fitted.
struct Entry : Selection::Scored {
  std::string refusal = {};

  [[nodiscard]] double mean() const { return refusal.empty() ? Mean(scores).value : -HUGE_VAL; }
};

FitOptions options_for(const Candidate& c, FitOptions options) {
  options.nx = c.nx;
  options.n1 = c.n1;
  options.horizon = c.horizon;
  options.ridge = c.ridge;
  return options;
}

class Search {
 public:
  /// A plant is scored by its simulation, unless the loop is closed.
  Search(const Runner& run, const SelectOptions& options, bool of_plant)
      : o_(options),
        of_plant_(of_plant),
        all_(run.quiet(), std::make_shared<Folds>(run, slices_of(run.recording().y), o_.folds), Folds::kNone,
             o_.fit),
        ny_(channels_of(run.recording().y)),
        nz_(channels_of(run.recording().z)),
        progress_(run.execution(), "candidates", 1) {
    const DecoderTraits& scored = traits_of(o_.decoder);
    goal_ = scored.target == Target::y   ? Goal::dynamics
            : scored.given == Given::all ? Goal::smoother
                                         : Goal::filter;
    if (goal_ != Goal::smoother) all_.options.backward = Backward::none;
    if (o_.horizon.empty()) {
      climb_horizons();
    } else {
      prepare_at(*std::min_element(o_.horizon.begin(), o_.horizon.end()));
      for (Index horizon : o_.horizon) climb_orders(horizon, true);
    }
    progress_.advance();
  }

  /// At one horizon, or at any. Null if none could be fitted.
  [[nodiscard]] const Entry* best(std::optional<Index> horizon = {},
                                  Index most_states = kMostStates << 20) const {
    const Entry* found = nullptr;
    for (const Entry& entry : entries)
      if (entry.refusal.empty() && entry.candidate.horizon == horizon.value_or(entry.candidate.horizon) &&
          entry.candidate.nx <= most_states && (!found || entry.mean() > found->mean()))
        found = &entry;
    return found;
  }

  std::deque<Entry> entries;
  Warnings warnings;

 private:
  static double mean_of(const Entry* entry) { return entry ? entry->mean() : -HUGE_VAL; }

  /// Decides the repairs for all the folds. Where even one state cannot be fitted, the candidates will say
  /// why.
  void prepare_at(Index horizon) {
    all_.options = options_for({1, 0, std::max<Index>(2, horizon), 0}, all_.options);
    attempt(all_, [](Fit& all) { sum_windows(all, false); });
    all_.options.repair = false;
  }

  /// Whether it leaves two windows for each regressor, and loses under half of the samples at trials' ends.
  [[nodiscard]] bool carries(Index horizon) const {
    const Index windows = count_windows(slices_of(all_.recording().y), 2 * horizon);
    return horizon == 2 || (2 * windows >= samples_in(all_.trials) &&
                            windows * (o_.folds - 1) >= 2 * o_.folds * regressors(horizon));
  }

  [[nodiscard]] Index regressors(Index horizon) const {
    return (horizon + 1) * (ny_ + 2 * channels_of(all_.recording().u));
  }

  void climb_horizons() {
    Indices ladder;
    std::copy_if(std::begin(kHorizons), std::end(kHorizons), std::back_inserter(ladder),
                 [&](Index h) { return carries(h); });
    Index start = size_of(ladder) - 1;
    while (start > 0 && (ladder[start] > kUsualHorizon ||
                         (ladder[start] > 3 && regressors(ladder[start]) > kQuickRegressors)))
      --start;
    prepare_at(ladder[start]);
    climb_orders(ladder[start], true);
    const auto gains = [&](Index horizon) {
      const double before = mean_of(best());
      climb_orders(horizon, false);
      return best() && best()->mean() > before + worth_a_step(best()->candidate.nx);
    };
    Index top = start;
    // A long delay shows nothing on the way to it.
    const Index needed = all_.hankel ? measure_memory(all_, false).horizon : kUsualHorizon;
    if (needed > 2 * kUsualHorizon && carries(needed) && gains(needed))
      while (top + 1 < size_of(ladder) && ladder[top + 1] <= needed) ++top;
    while (top + 1 < size_of(ladder) && gains(ladder[top + 1])) ++top;
    for (Index k = start - 1; k >= 0 && (top == start || o_.one_standard_error); --k)
      if (!gains(ladder[k]) && best()) break;
    if (top > start && top + 1 == size_of(ladder))
      warnings.add("search_edge", "the score was still rising at horizon = ", ladder[top],
                   ", the longest that these data carry");
  }

  /// After the first horizon, the orders start about the best so far.
  void climb_orders(Index horizon, bool from_the_start) {
    const Entry* before = from_the_start ? nullptr : best();
    Indices sizes(std::begin(kFirstOrders), std::end(kFirstOrders));
    if (before) {
      Index enough = before->candidate.nx;
      while (enough > 1 && mean_of(best({}, enough / 2)) > before->mean() - worth_a_step(enough / 2))
        enough /= 2;
      sizes = {std::max<Index>(1, enough / 2), enough};
    }
    std::vector<double> ridges = o_.ridge.empty() ? std::vector<double>{0} : o_.ridge;
    if (o_.ridge.empty() && double(samples_in(all_.trials)) < kRidgeSamples * double(ny_) * double(horizon)) {
      // More regressors never need less of a ridge.
      if (before && before->candidate.ridge > 0 && horizon > before->candidate.horizon) ridges.clear();
      ridges.push_back(kRidge);
    }
    score(horizon, o_.nx.empty() ? sizes : o_.nx, ridges);
    for (Index nx = sizes.back(); o_.nx.empty() && nx < kMostStates; nx *= 2) {
      const Entry* found = best(horizon);
      if (!found || !(found->mean() > mean_of(best(horizon, nx / 2)) + worth_a_step(nx))) break;
      score(horizon, {2 * nx}, o_.ridge.empty() ? std::vector<double>{found->candidate.ridge} : ridges);
    }
  }

  /// States learned from y alone often help a filter, so default orders try a few shares of them.
  [[nodiscard]] std::vector<std::optional<Index>> n1_for(Index nx, Index horizon, const Entry* lead) const {
    if (!o_.n1.empty()) return o_.n1;
    if (!o_.nx.empty() || nz_ == 0 || nx < 4) return {std::nullopt};
    if (!lead) return {std::nullopt, nx / 2};
    const Index n1 = std::min(lead->n1_used, nx);
    if (!lead->candidate.n1) return {std::nullopt, std::min(n1, nx / 2)};
    if (horizon == lead->candidate.horizon) return {n1};
    return {n1, std::min(2 * n1, nx)};
  }

  /// In doubles, since a caller's horizon may be absurd.
  [[nodiscard]] double most_n1(Index horizon) const {
    return double(nz_) * (double(o_.fit.z_horizon.value_or(horizon)) - 1);
  }
  [[nodiscard]] double n1_of(const Candidate& c) const {
    return c.n1 ? double(*c.n1) : std::min(double(c.nx), most_n1(c.horizon));
  }

  /// A default order is left out if it has been scored, or if the horizon cannot carry it.
  [[nodiscard]] bool is_wanted(const Candidate& c) const {
    const auto is_same = [&](const Entry& entry) {
      const Candidate& other = entry.candidate;
      return std::tie(other.nx, other.horizon, other.ridge) == std::tie(c.nx, c.horizon, c.ridge) &&
             (o_.n1.empty() ? n1_of(other) == n1_of(c) : other.n1 == c.n1);
    };
    if (std::any_of(entries.begin(), entries.end(), is_same)) return false;
    const double nx = double(c.nx), past = double(ny_) * double(c.horizon);
    return !o_.nx.empty() || c.nx == 1 ||
           (nx <= past && n1_of(c) <= most_n1(c.horizon) && nx - n1_of(c) <= past - double(ny_));
  }

  /// In batches that an eighth of the memory holds, and in the order in which those share the most.
  void score(Index horizon, const Indices& sizes, const std::vector<double>& ridges) {
    std::vector<Entry*> added;
    const Entry* leader = best(horizon) ? best(horizon) : best();
    for (double ridge : ridges) {
      for (Index nx : sizes) {
        const Entry* lead = o_.nx.empty() && nx > kCheapStates ? leader : nullptr;
        if (lead && o_.ridge.empty() && ridges.size() > 1 && ridge != lead->candidate.ridge) continue;
        for (const std::optional<Index>& n1 : n1_for(nx, horizon, lead))
          if (const Candidate c{nx, n1, horizon, ridge}; is_wanted(c))
            added.push_back(&entries.emplace_back(Entry{{c, {}}}));
      }
    }
    std::stable_sort(added.begin(), added.end(), [](const Entry* a, const Entry* b) {
      return std::make_pair(a->candidate.ridge, b->candidate.nx) <
             std::make_pair(b->candidate.ridge, a->candidate.nx);
    });
    progress_.add_steps(size_of(added) * o_.folds);
    const double nx = double(*std::max_element(sizes.begin(), sizes.end()));
    const double d = double(ny_ + channels_of(all_.recording().u) + nz_);
    const double doubles = 8 * d * d + 4 * std::pow(4 * nx + d, 2) + 6 * nx * d * double(horizon);
    const auto most =
        Index(std::clamp(allowed_memory() / 8 / (sizeof(double) * doubles * double(o_.folds)), 1.0, 1e6));
    for (Index first = 0; first < size_of(added); first += most) {
      const std::vector<Entry*> some(added.begin() + first,
                                     added.begin() + std::min(first + most, size_of(added)));
      std::vector<Fit> batch;
      for (Index fold = 0; fold < o_.folds; ++fold)
        for (const Entry* entry : some)
          batch.emplace_back(all_.without(all_.folds, fold)).options =
              options_for(entry->candidate, all_.options);
      fit_batch(batch, goal_, &progress_);
      for (Index fold = 0; fold < o_.folds; ++fold)
        add_scores(some, &batch[fold * size_of(some)], (*all_.folds)[fold]);
    }
    for (Entry* entry : added)
      if (std::isnan(entry->mean())) entry->refusal = "no fold has a channel that varies, to score against";
  }

  /// Scores the entries on one fold, from their fits to the others.
  void add_scores(const std::vector<Entry*>& some, Fit* fits, const Slices& test) const {
    const Outputs outputs = o_.decoder == Decoder::predict_y ? Outputs::y : Outputs::z;
    const Execution& execution = all_.run.execution();
    const bool simulated = o_.simulated || (of_plant_ && all_.hankel && all_.data().loop == Loop::open);
    std::vector<EstimatesRequest> requests;
    std::vector<Entry*> decoded;
    for (Entry* entry : some) {
      attempt(*fits, [&](Fit& fit) {
        Model model = validated(assemble(fit));
        if (fit.options.stable || simulated || o_.steps > 1 || (all_.hankel && all_.data().gaps.y_holes > 0))
          model = stabilised(fit, model);
        EstimatesRequest request = simulated ? simulation(model, test, {outputs, {}, execution})
                                             : scoring(all_, model, o_.decoder, test, o_.steps);
        request.truth_cleaning = all_.truth_cleaning(request.target);
        all_.run.require_served(request);  // a candidate that it cannot serve is refused alone
        requests.push_back(std::move(request));
        entry->n1_used = fit.n1;
        decoded.push_back(entry);
      });
      if (entry->refusal.empty()) entry->refusal = refusal_of(*fits);
      ++fits;
    }
    const std::vector<EstimateSums> sums = score_each(all_.run, std::move(requests));
    for (std::size_t k = 0; k < sums.size(); ++k)
      decoded[k]->scores.push_back(Mean(sums[k].scores.r2()).value);
  }

  const SelectOptions& o_;
  bool of_plant_;
  Fit all_;
  Index ny_, nz_;
  Goal goal_ = Goal::filter;
  Progress progress_;
};

/// The simplest candidate whose mean score is within one standard error of the best.
const Entry& simplest_within_error(const std::deque<Entry>& entries, const Entry& best) {
  const double bar = best.mean() - Mean(best.scores).standard_error;
  const auto complexity = [](const Entry& e) {
    return std::make_tuple(e.candidate.nx, e.candidate.horizon, -e.candidate.ridge, -e.mean());
  };
  const Entry* simplest = &best;
  for (const Entry& entry : entries)
    if (entry.refusal.empty() && entry.mean() >= bar && complexity(entry) < complexity(*simplest))
      simplest = &entry;
  return *simplest;
}

SelectOptions with_defaults(SelectOptions o, bool has_z) {
  if (o.decoder != Decoder::filter) return o;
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

Selection select(const Runner& given, const SelectOptions& asked) {
  SelectOptions o = with_defaults(asked, given.recording().has_z());
  o.fit.dt = dt_with(given.summary(), o.fit.dt);
  require_options(given.recording(), o);
  const Index longest =
      o.horizon.empty() ? kUsualHorizon : *std::max_element(o.horizon.begin(), o.horizon.end());
  const Runner run = summarised_for(given, options_for({0, {}, longest, 0}, o.fit), o.folds);
  const bool of_plant = asked.decoder == Decoder::filter && !run.recording().has_z() &&
                        channels_of(run.recording().u) > 0 && o.steps == 1;
  std::optional<Search> search(std::in_place, run, o, of_plant);
  const Entry* best = search->best();
  if (!best)
    refuse("none of the ", counted(size_of(search->entries), "candidate"),
           " can be fitted on the training folds; for the first, ", search->entries[0].refusal);
  Warnings warnings = search->warnings;
  if (const Mean score(best->scores); !(score.value > score.standard_error))
    warnings.add("chance", "no candidate beats chance: the best has a held-out R2 of ", score.value,
                 " with a standard error of ", score.standard_error, ", so its orders mean nothing");
  const Candidate chosen =
      (o.one_standard_error ? simplest_within_error(search->entries, *best) : *best).candidate;
  std::vector<Selection::Scored> scored;
  std::vector<Selection::Skipped> skipped;
  for (const Entry& entry : search->entries) {
    if (entry.refusal.empty())
      scored.push_back(entry);
    else
      skipped.push_back({entry.candidate, entry.refusal});
  }
  search.reset();  // with its progress and its sums

  ModelData model = fit(run, options_for(chosen, o.fit)).data();
  add_warnings(model.report, warnings);
  return {chosen, Model(shared(std::move(model))), std::move(scored), std::move(skipped)};
}

Selection select(const Signal& y, const Signal& z, const SelectOptions& options, const Signal& u) {
  return select(Runner({y, z, u}, options.fit.execution), options);
}

}  // namespace psidx
