#include "evaluate/cross_validate.hpp"

#include "base/allocation.hpp"
#include "base/threads.hpp"
#include "decode/plan.hpp"
#include "evaluate/folds.hpp"
#include "evaluate/progress.hpp"
#include "evaluate/tune.hpp"
#include "evaluate/wiener.hpp"
#include "fit/fit.hpp"

namespace psidx {
namespace {

/// Gathers each decoder's scores and estimates, a fold at a time.
class Gatherer {
 public:
  Gatherer(const Recording& recording, Runner run, const CrossValidateOptions& options)
      : recording_(recording), run_(std::move(run)), options_(options) {}

  void add(const std::string& name, EstimatesPass pass, Index fold) {
    const bool of_y = name == "predict_y";
    const Index k = index_of(name, pass.outputs(), !of_y && options_.estimates);
    CrossValidation::Decoded& d = decoders_[k];
    pass.recursions = run_.scan(pass.reading, std::move(pass.recursions));
    const ScoreSums sums = run_(ScorePass{pass, of_y});
    const std::vector<double> r2 = sums.r2();
    const std::vector<double> correlation = sums.correlation();
    std::copy(r2.begin(), r2.end(), &d.r2(fold, 0));
    std::copy(correlation.begin(), correlation.end(), &d.correlation(fold, 0));
    pooled_[k].merge(sums);
    d.pooled_r2 = pooled_[k].r2();
    d.pooled_correlation = pooled_[k].correlation();
    if (!d.estimates.empty())
      local_runner(recording_, options_.execution, sink_into(d.estimates)).quiet()(std::move(pass));
  }

  [[nodiscard]] std::vector<CrossValidation::Decoded> finish() { return std::move(decoders_); }

 private:
  Index index_of(const std::string& name, Index channels, bool with_estimates) {
    for (Index k = 0; k < size_of(decoders_); ++k)
      if (decoders_[k].name == name) return k;
    CrossValidation::Decoded& d = decoders_.emplace_back();
    d.name = name;
    d.r2 = d.correlation = Matrix(options_.folds, channels);
    for (const Trial& trial : recording_.y.trials)
      if (with_estimates) d.estimates.emplace_back(trial.samples, channels);
    pooled_.emplace_back(channels);
    return size_of(decoders_) - 1;
  }

  const Recording& recording_;
  Runner run_;
  const CrossValidateOptions& options_;
  std::vector<CrossValidation::Decoded> decoders_;
  std::vector<ScoreSums> pooled_;
};

void require_options(const Recording& recording, const CrossValidateOptions& o) {
  constexpr double kDecodersOfZ = 5;
  require_recording(recording);
  require_execution(o.execution);
  if (o.fit && o.tune.nonlinear) refuse("nonlinear is an option of tune, so it cannot go with nx");
  const double values = double(total(lengths_of(slices_of(recording.y)))) * double(channels_of(recording.z));
  if (o.estimates)
    require_room("the held-out estimates", kDecodersOfZ * values,
                 "turn estimates off, to keep the scores alone");
}

}  // namespace

CrossValidation cross_validate(const Recording& recording, const Runner& run, const CrossValidateOptions& o) {
  require_options(recording, o);
  const Folds folds = split_folds(slices_of(recording.y), o.folds);
  const Execution quiet{o.execution.threads, o.execution.chunk_rows, nullptr};
  const SharedProducts threads(quiet.threads);
  Progress progress(o.execution, "folds", o.folds);
  Gatherer gatherer(recording, run.quiet(), o);
  CrossValidation out;
  for (Index fold = 0; fold < o.folds; ++fold) {
    const Slices& test = folds[fold];
    Training t{recording, training_folds(folds, fold), run.quiet(), o.fit.value_or(FitOptions())};
    t.options.execution = quiet;
    const Model& model = out.models.emplace_back(
        o.fit ? fit(t) : tune(recording, t.trials, t.run, {o.tune.nonlinear, quiet, o.tune.dt}));
    const auto add = [&](const char* name, Decoder decoder) {
      gatherer.add(name, decoding_pass(model, decoder, test, {1, {}, quiet}), fold);
    };
    if (t.has_z()) {
      add("predict", Decoder::predict);
      add("filter", Decoder::filter);
      add("smooth", Decoder::smooth);
    }
    add("predict_y", Decoder::predict_y);
    if (t.has_z() && o.baseline) {
      t.options = {};
      t.options.execution = quiet;
      t.options.horizon = model.report().horizon;
      const Wiener wiener(t);
      gatherer.add("wiener_filter", wiener.decoding_pass(false, test), fold);
      gatherer.add("wiener_smooth", wiener.decoding_pass(true, test), fold);
    }
    out.folds.emplace_back();
    for (const Slice& slice : test) out.folds.back().push_back({slice.trial, slice.begin, slice.end});
    progress.advance();
  }
  out.decoders = gatherer.finish();
  return out;
}

CrossValidation cross_validate(const Signal& y, const Signal& z, const CrossValidateOptions& options,
                               const Signal& u) {
  const Recording recording{y, z, u};
  return cross_validate(recording, local_runner(recording, options.execution), options);
}

}  // namespace psidx
