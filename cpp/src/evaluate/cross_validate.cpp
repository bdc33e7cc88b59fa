#include "base/machine.hpp"
#include "evaluate/evaluate.hpp"
#include "fit/fit.hpp"
#include "model/decode.hpp"
#include "model/decoders.hpp"
#include "psidx/uncertainty.hpp"
#include "tune/tune.hpp"

namespace psidx {
namespace {

void require_sound(const Recording& recording, const CrossValidateOptions& o) {
  constexpr double kDecodersKept = 5;
  require_recording(recording);
  if (o.fit && o.tune.nonlinear) refuse("nonlinear is an option of tune, so it cannot go with nx");
  if (!o.fit) require_tunable(recording);
  const double values = double(samples_in(slices_of(recording.y))) * double(channels_of(recording.z));
  if (o.estimates)
    require_room("the held-out estimates", kDecodersKept * values,
                 "turn estimates off, to keep the scores alone");
}

/// A model fitted without each fold.
std::vector<Model> fit_models(const Runner& run, const std::shared_ptr<Folds>& folds,
                              const CrossValidateOptions& o, Progress& progress) {
  std::vector<Fit> batch;
  for (Index fold = 0; fold < folds->size(); ++fold)
    batch.emplace_back(run, folds, fold, o.fit.value_or(FitOptions()));
  if (o.fit) validate(Training(run, *o.fit));
  if (o.fit) fit_batch(batch, Goal::smoother);
  std::vector<Model> models;
  for (Fit& fit : batch) {
    attempt(fit,
            [&](Fit&) { models.push_back(o.fit ? finished_model(fit) : tune(run, fit.trials, o.tune)); });
    try {
      if (fit.refusal) std::rethrow_exception(fit.refusal);
    } catch (const std::invalid_argument& error) {
      refuse_again(text("without fold ", fit.left_out, ", "), error);
    }
    progress.advance();
  }
  return models;
}

/// Each decoder's name, and its request for one fold.
std::vector<std::pair<const char*, EstimatesRequest>> decoders_of(const Model& model, Training t,
                                                                  bool baseline) {
  const Slices& test = (*t.folds)[t.left_out];
  std::vector<std::pair<const char*, EstimatesRequest>> all;
  for (Decoder decoder : {Decoder::predict, Decoder::filter, Decoder::smooth, Decoder::predict_y})
    if (t.has_z() || decoder == Decoder::predict_y)
      all.emplace_back(traits_of(decoder).name, decoding(model, decoder, test, {1, {}, t.run.execution()}));
  if (!t.has_z() || !baseline) return all;
  t.options.horizon = model.report().horizon;
  const auto [filter, smoother] = wiener_filter_and_smoother(t, test);
  all.insert(all.end(), {{"wiener_filter", filter}, {"wiener_smooth", smoother}});
  return all;
}

}  // namespace

CrossValidation cross_validate(const Runner& run, const CrossValidateOptions& o) {
  const Recording& recording = run.recording();
  require_sound(recording, o);
  const auto folds = std::make_shared<Folds>(slices_of(recording.y), o.folds);
  const SharedProducts threads(run.execution().threads);
  Progress progress(run.execution(), "folds", o.folds);
  CrossValidation out;
  out.models = fit_models(run.quiet(), folds, o, progress);
  std::vector<ScoreSums> pooled;
  std::vector<Sink> sinks;
  for (Index fold = 0; fold < o.folds; ++fold) {
    auto decoders = decoders_of(out.models[fold], {run.quiet(), folds, fold, {}}, o.baseline);
    out.decoders.resize(decoders.size());
    std::vector<EstimatesRequest> requests;
    for (auto& [name, request] : decoders) {
      if (CrossValidation::Decoded& d = out.decoders[requests.size()]; fold == 0) {
        d.name = name;
        d.r2 = d.correlation = Matrix(o.folds, request.outputs());
        pooled.emplace_back(request.outputs());
        sinks.push_back(o.estimates && request.target == Target::z
                            ? sink_into(d.estimates, recording.y, request.outputs())
                            : nullptr);
      }
      request.sink = sinks[requests.size()];
      requests.push_back(std::move(request));
    }
    const std::vector<ScoreSums> scores = score_each(run.quiet(), std::move(requests));
    for (std::size_t k = 0; k < scores.size(); ++k) {
      CrossValidation::Decoded& d = out.decoders[k];
      std::copy_n(scores[k].r2().begin(), d.r2.cols(), &d.r2(fold, 0));
      std::copy_n(scores[k].correlation().begin(), d.r2.cols(), &d.correlation(fold, 0));
      pooled[k].merge(scores[k]);
      d.pooled_r2 = pooled[k].r2();
      d.pooled_correlation = pooled[k].correlation();
    }
    out.folds.emplace_back();
    for (const Slice& slice : (*folds)[fold])
      out.folds.back().push_back({slice.trial, slice.begin, slice.end});
  }
  return out;
}

CrossValidation cross_validate(const Signal& y, const Signal& z, const CrossValidateOptions& options,
                               const Signal& u) {
  return cross_validate(Runner({y, z, u}, options.execution), options);
}

}  // namespace psidx
