#include "evaluate/side_by_side.hpp"

#include <algorithm>
#include <utility>

#include "base/threads.hpp"
#include "evaluate/sweep.hpp"

namespace psidx {
namespace {

/// A scan reads as far into a chunk as its predictors remember.
Index reach_of(const Recursions& r) {
  Index reach = 0;
  for (const Track* track : {&r.filler, &r.forward, &r.backward})
    if (*track) reach = std::max(reach, track->predictor->memory);
  return reach;
}

template <class Kind>
void scan_together(const Runner& run, const Reading& reading, std::vector<Kind>& passes) {
  for (;;) {
    std::vector<Kind*> waiting;
    for (Kind& pass : passes)
      if (pass.recursions.scans_needed(reading.layout) > 0) waiting.push_back(&pass);
    if (waiting.empty()) return;
    std::stable_sort(waiting.begin(), waiting.end(), [](const Kind* a, const Kind* b) {
      return reach_of(a->recursions) > reach_of(b->recursions);
    });
    TogetherPass scans{reading, {}};
    for (const Kind* pass : waiting) scans.members.emplace_back(ScanPass{pass->reading, pass->recursions});
    const Summaries found = run(scans);
    for (std::size_t k = 0; k < waiting.size(); ++k)
      waiting[k]->recursions =
          join_segments(std::get<ScanPass>(scans.members[k]), std::get<Segments>(found.of_members[k]));
  }
}

/// Runs each attempt's pass over its training folds, a fold at a time, and hands it the merged sums.
void regress_together(std::vector<Attempt>& attempts, const Folds& folds, const Runner& run,
                      const std::function<RegressionPass(Attempt&)>& pass_of,
                      const std::function<void(Attempt&, const RegressionPass&, RegressionSums)>& finish) {
  std::vector<RegressionPass> passes(attempts.size());
  std::vector<std::optional<RegressionSums>> sums(attempts.size());
  for (std::size_t k = 0; k < attempts.size(); ++k)
    attempts[k].attempt([&] { passes[k] = pass_of(attempts[k]); });
  for (Index fold = 0; fold < size_of(folds); ++fold) {
    std::vector<RegressionPass> members;
    Indices owners;
    for (Index k = 0; k < size_of(attempts); ++k) {
      if (attempts[k].left_out == fold || !attempts[k].refusal.empty()) continue;
      members.push_back(passes[k]);
      owners.push_back(k);
    }
    std::vector<RegressionSums> found = run_together(run, folds[fold], std::move(members));
    for (std::size_t k = 0; k < owners.size(); ++k) {
      std::optional<RegressionSums>& total = sums[owners[k]];
      if (total)
        total->merge(found[k]);
      else
        total = std::move(found[k]);
    }
  }
  for (std::size_t k = 0; k < attempts.size(); ++k)
    attempts[k].attempt([&] { finish(attempts[k], passes[k], *std::exchange(sums[k], std::nullopt)); });
}

/// How many attempts share this one's projection.
Index alike(const std::vector<Attempt>& attempts, const Attempt& a) {
  return std::count_if(attempts.begin(), attempts.end(), [&](const Attempt& b) {
    return b.left_out == a.left_out && b.training.options.ridge == a.training.options.ridge;
  });
}

void identify_all(std::vector<Attempt>& attempts, Progress& progress) {
  std::optional<Sweep> sweep;
  Shared<Projected> full, lean;
  for (std::size_t k = 0; k < attempts.size(); ++k) {
    Attempt& a = attempts[k];
    if (k == 0 || a.left_out != attempts[k - 1].left_out) sweep.reset();
    a.attempt([&] { validate(a.training); });
    if (!sweep && a.refusal.empty())
      sweep.emplace(survey(a.training), alike(attempts, a));  // the data's faults end the search
    a.attempt([&] {
      Forward forward = sweep->identify(a.training);
      // All folds' projections at once would take much memory, and the read-outs need only their route.
      if (std::exchange(full, forward.past) != forward.past)
        lean = std::make_shared<Projected>(Projected{full->hankel, {}, full->route, full->windows});
      if (!a.training.options.detail.cz_from_windows) forward.past = lean;
      a.fitted.emplace(std::move(forward));
    });
    progress.advance();
  }
}

void fit_all_backward(std::vector<Attempt>& attempts) {
  Shared<Projected> forward, reversed;
  for (Attempt& a : attempts)
    a.attempt([&] {
      Fitted& f = *a.fitted;
      if (!a.training.has_backward()) return;
      if (forward != f.forward.past) {
        forward = reversed = nullptr;
        reversed = project_backward(a.training, *f.forward.past, alike(attempts, a));
        forward = f.forward.past;
      }
      f.backward = fit_backward(a.training, f.forward, *f.filter, *reversed);
    });
}

}  // namespace

void Attempt::attempt(const std::function<void()>& step) {
  try {
    if (refusal.empty()) step();
  } catch (const std::invalid_argument& error) {
    refusal = error.what();
  }
}

template <class Kind>
std::vector<typename Kind::Result> run_together(const Runner& run, const Slices& trials,
                                                std::vector<Kind> passes) {
  std::vector<typename Kind::Result> results;
  if (passes.empty()) return results;
  TogetherPass all{passes[0].reading, {}};
  Index rows = all.reading.layout.rows;
  Index halo = 0;
  for (const Kind& pass : passes) {
    rows = std::min(rows, pass.reading.layout.rows);
    halo = std::max(halo, pass.reading.layout.halo);
  }
  all.reading.layout = Layout(trials, rows, halo);
  for (Kind& pass : passes) pass.reading.layout = all.reading.layout;
  scan_together(run, all.reading, passes);
  for (Kind& pass : passes) all.members.emplace_back(std::move(pass));
  for (auto& found : run(std::move(all)).of_members)
    results.push_back(std::get<typename Kind::Result>(std::move(found)));
  return results;
}

template std::vector<ScoreSums> run_together(const Runner&, const Slices&, std::vector<ScorePass>);

void fit_side_by_side(std::vector<Attempt>& attempts, const Folds& folds, const Runner& run, Decoder decoder,
                      Progress& progress) {
  const SharedProducts threads(attempts[0].training.options.execution.threads);
  identify_all(attempts, progress);
  if (decoder == Decoder::predict_y) return;
  regress_together(
      attempts, folds, run,
      [](Attempt& a) {
        return filter_pass(a.training, a.fitted->forward, forward_tracks(a.fitted->forward));
      },
      [](Attempt& a, const RegressionPass& pass, RegressionSums sums) {
        a.fitted->filter = regress_filter(a.training, a.fitted->forward, pass, std::move(sums));
      });
  if (decoder != Decoder::smooth && decoder != Decoder::forward_backward) return;
  fit_all_backward(attempts);
  regress_together(
      attempts, folds, run,
      [](Attempt& a) { return smoothers_pass(a.fitted->forward, *a.fitted->filter, a.fitted->backward); },
      [](Attempt& a, const RegressionPass& pass, RegressionSums sums) {
        Fitted& f = *a.fitted;
        f.smoothers = regress_smoothers(a.training, f.forward, *f.filter, pass, std::move(sums));
      });
}

}  // namespace psidx
