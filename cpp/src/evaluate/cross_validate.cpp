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
  constexpr Index kMostShuffles = 100000;
  require_recording(recording);
  if (!o.fit) require_tunable(recording);
  require_at_least("shuffles", o.shuffles, 0);
  if (o.shuffles > kMostShuffles) refuse("shuffles is ", o.shuffles, ", but can be at most ", kMostShuffles);
  if ((o.shuffles > 0 || o.importance) && !recording.has_z())
    refuse("shuffles and importance are of decoding z, but there is no z");
  const double values = double(samples_in(slices_of(recording.y))) * double(channels_of(recording.z));
  if (o.estimates)
    require_room("the held-out estimates", kDecodersKept * values,
                 "turn estimates off, to keep the scores alone");
}

/// A model fitted to each training set, which is left with its repairs.
std::vector<Model> fit_models(std::vector<Fit>& batch, const CrossValidateOptions& o, Progress& progress) {
  if (o.fit) fit_batch(batch, Goal::smoother);
  std::vector<Model> models;
  for (Fit& fit : batch) {
    attempt(fit,
            [&](Fit&) { models.push_back(o.fit ? finished_model(fit) : tune_fit(fit, o.tune.nonlinear)); });
    try {
      if (fit.refusal) std::rethrow_exception(fit.refusal);
    } catch (const std::invalid_argument& error) {
      refuse_again(text("without fold ", fit.left_out, ", "), error);
    }
    progress.advance();
  }
  return models;
}

/// Each fold's model has its own repairs. If a training set has found bursts, they stay missing for all.
EstimatesRequest held_out(const Fit& all, const Model& model, Decoder decoder, Index fold) {
  EstimatesRequest request = scoring(all, model, decoder, (*all.folds)[fold]);
  const CleaningPtr& own = model.data().cleaning;
  request.reading.y_cleaning =
      own && all.repairs.y && has_fixed_limits(*all.repairs.y) ? shared(with_fixed_limits(*own)) : own;
  return request;
}

/// Each decoder's name, and its request for one fold.
std::vector<std::pair<const char*, EstimatesRequest>> decoders_of(const Model& model, const Fit& all,
                                                                  Index fold) {
  std::vector<std::pair<const char*, EstimatesRequest>> found;
  for (Decoder decoder : {Decoder::predict, Decoder::filter, Decoder::smooth, Decoder::predict_y})
    if (all.has_z() || decoder == Decoder::predict_y)
      found.emplace_back(traits_of(decoder).name, held_out(all, model, decoder, fold));
  return found;
}

double mean_r2(const CrossValidation::Decoded& d) { return mean_of_known(as_vec(d.pooled_r2)); }

/// The decoders of z come first, and the baseline's filter and smoother last.
void add_chance(CrossValidation& out, const Fit& all, Index shuffles) {
  const Mat scores = chance_scores(all, shuffles);
  const bool nonlinear = std::all_of(out.models.begin(), out.models.end(),
                                     [](const Model& m) { return !m.report().nonlinear.empty(); });
  const Index own = std::size(kDecodersOfZ);
  for (Index k = 0; k < size_of(out.decoders); ++k) {
    if (k == own) continue;  // predict_y
    CrossValidation::Decoded& d = out.decoders[k];
    const auto row = scores.row(k < own ? k : k - own);
    // What only the chains can decode is beyond chance too, though no regression finds it.
    const double found = nonlinear && k < own ? std::max(row[0], mean_r2(d)) : row[0];
    d.chance.assign(row.begin() + 1, row.end());
    d.p_value = double(1 + (row.tail(shuffles).array() >= found).count()) / double(1 + shuffles);
  }
}

void add_importance(CrossValidation& out, const Fit& all) {
  const Index ny = channels_of(all.recording().y), decoders = std::size(kDecodersOfZ);
  std::vector<ScoreSums> pooled(ny * decoders, ScoreSums(channels_of(all.recording().z)));
  for (Index fold = 0; fold < all.folds->size(); ++fold)
    for (Index d = 0; d < decoders; ++d) {
      const EstimatesRequest with_all = held_out(all, out.models[fold], kDecodersOfZ[d], fold);
      std::vector<EstimatesRequest> requests(ny, with_all);
      const Indices& channels = with_all.reading.y_channels;
      for (Index k = 0; k < size_of(channels); ++k) requests[channels[k]].reading.centre[k] = NAN;
      const std::vector<EstimateSums> found = score_each(all.run, std::move(requests));
      for (Index j = 0; j < ny; ++j) pooled[d * ny + j].merge(found[j].scores);
    }
  for (Index k = 0; k < size_of(pooled); ++k)
    out.decoders[k / ny].importance.push_back(mean_r2(out.decoders[k / ny]) -
                                              mean_of_known(as_vec(pooled[k].r2())));
}

}  // namespace

CrossValidation cross_validate(const Runner& given, const CrossValidateOptions& o) {
  const Recording& recording = given.recording();
  require_sound(recording, o);
  const auto folds = std::make_shared<Folds>(slices_of(recording.y), o.folds);
  if (o.fit) validate(Training(given, *o.fit));
  const Runner run = o.fit ? summarised_for(given, *o.fit, o.folds) : given;
  const SharedProducts threads(run.execution().threads);
  Progress progress(run.execution(), "folds", o.folds);
  CrossValidation out;
  Fit all(run.quiet(), folds, Folds::kNone, o.fit.value_or(options_for_tuning(o.tune)));

  std::vector<Fit> batch;
  for (Index fold = 0; fold < o.folds; ++fold) batch.emplace_back(all.without(folds, fold));
  out.models = fit_models(batch, o, progress);
  // Far values that a training set takes as missing are no truth to score against, wherever they are.
  for (const Fit& fit : batch) {
    if (!all.repairs.y) all.repairs.y = fit.repairs.y;
    if (!all.repairs.z) all.repairs.z = fit.repairs.z;
  }
  all.options = {};
  all.options.horizon = std::min(kUsualHorizon, out.models[0].report().horizon);
  if (all.has_z() && (o.baseline || o.shuffles > 0)) all.hankel = sum_lags(all, first_pass(all));
  const auto wiener = o.baseline && all.has_z() ? wiener_filters_and_smoothers(all)
                                                : std::vector<std::array<EstimatesRequest, 2>>();
  std::vector<ScoreSums> pooled;
  std::vector<Sink> sinks;
  for (Index fold = 0; fold < o.folds; ++fold) {
    auto decoders = decoders_of(out.models[fold], all, fold);
    if (!wiener.empty())
      decoders.insert(decoders.end(),
                      {{"wiener_filter", wiener[fold][0]}, {"wiener_smooth", wiener[fold][1]}});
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
    const std::vector<EstimateSums> found = score_each(run.quiet(), std::move(requests));
    for (std::size_t k = 0; k < found.size(); ++k) {
      const ScoreSums& scores = found[k].scores;
      CrossValidation::Decoded& d = out.decoders[k];
      std::copy_n(scores.r2().begin(), d.r2.cols(), &d.r2(fold, 0));
      std::copy_n(scores.correlation().begin(), d.r2.cols(), &d.correlation(fold, 0));
      pooled[k].merge(scores);
      d.pooled_r2 = pooled[k].r2();
      d.pooled_correlation = pooled[k].correlation();
    }
    out.folds.emplace_back();
    for (const Slice& slice : (*folds)[fold])
      out.folds.back().push_back({slice.trial, slice.begin, slice.end});
  }
  if (o.shuffles > 0) add_chance(out, all, o.shuffles);
  if (o.importance) add_importance(out, all);
  return out;
}

CrossValidation cross_validate(const Signal& y, const Signal& z, const CrossValidateOptions& options,
                               const Signal& u) {
  return cross_validate(Runner({y, z, u}, options.execution), options);
}

}  // namespace psidx
