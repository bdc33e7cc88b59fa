// Tuning: PSID's windows see a short past, skip each trial's ends and shrink nothing. So PSID is blended with
// shrunken regressions on a long past, with the weights that give the least held-out error.
#include "evaluate/tune.hpp"

#include <cmath>

#include "base/errors.hpp"
#include "base/threads.hpp"
#include "decode/plan.hpp"
#include "evaluate/bank_folds.hpp"
#include "evaluate/held_out.hpp"
#include "evaluate/progress.hpp"
#include "evaluate/tuned_model.hpp"
#include "evaluate/tuning_psid.hpp"
#include "fit/fit.hpp"
#include "fit/report.hpp"
#include "steps/shrinkage.hpp"

namespace psidx {
namespace {

constexpr Index kFolds = 4;
/// With fewer samples of z, a fold's error says next to nothing.
constexpr Index kFewestSamples = 100;
constexpr double kPenalties[] = {1, 1e1, 1e2, 1e3, 1e4};

/// The candidates, in the order of their blending weights. The filter blends those before kTwoSided.
constexpr Index kRegressions = std::size(kPenalties);
enum : Index {
  kPsidFilter,
  kMean,
  kCausal,
  kTwoSided = kCausal + kRegressions,
  kPsidSmoother = kTwoSided + kRegressions
};

/// Plain lags, more of them where channels are few, and then six time constants from 1 to 50 samples.
Bank bank_for(Index channels) {
  constexpr Index kSlowFilters = 6;
  Bank bank{Vec::Zero(std::clamp<Index>(160 / channels - kSlowFilters, 2, 24) + kSlowFilters)};
  bank.poles.tail(kSlowFilters) =
      (-(-Eigen::ArrayXd::LinSpaced(kSlowFilters, 0, std::log(50.0))).exp()).exp();
  return bank;
}

/// The Gram matrix, over one fold, of [the bank's features, z, PSID's filter, PSID's smoother]. That PSID has
/// not seen the fold.
Mat fold_gram(const FoldedPsid& psid, const Bank& bank, const Folds& folds, Index fold) {
  const Screened& data = psid.hankel->data;
  const Fitted& fitted = psid.fits[fold];
  BankPass pass = bank_pass(psid.all, data, folds[fold], bank);
  Recursions& r = pass.recursions;
  r.forward = Track(fitted.forward.dynamics.predictor);
  r.backward = Track(fitted.backward->dynamics.predictor);
  r.adjoints = true;
  if (data.gaps.y_holes > 0) r.filler = r.forward;

  const Indices& z = data.reading.z_channels;
  const Indices columns = data.reading.sample_columns();
  const Readout filter = readout_of(psid.models[fold], Decoder::filter);
  const Readout smoother = readout_of(psid.models[fold], Decoder::smooth);
  const Index nx = filter.on_states.rows();
  pass.estimates.on_samples =
      beside(pick(filter.on_samples, columns, z), pick(smoother.on_samples, columns, z));
  pass.estimates.on_states = beside(above(pick_cols(filter.on_states, z), Mat(Mat::Zero(3 * nx, size_of(z)))),
                                    pick_cols(smoother.on_states, z));
  pass.estimates.constant = above(Vec(Vec::Zero(size_of(z))), Vec((smoother.constant - filter.constant)(z)));
  return bank_gram(bank, scan_and_run(psid.all.run, std::move(pass)));
}

/// The bank's candidates for one training set: weights on its features, in the order of the enumeration.
class Regressions {
 public:
  Regressions(const Bank& bank, const Screened& data)
      : precision_(prior_precision(bank)),
        c_(channel_penalties(data.deviations.head(data.reading.ns()), data.shape.ny)),
        nz_(data.shape.nz) {}

  /// A penalty that has no weight in `wanted`, unless that is empty, is not solved for.
  [[nodiscard]] std::vector<Mat> fit(const Mat& gram, const Vec& wanted = {}) const {
    std::vector<Mat> weights(kPsidSmoother + 1, Mat::Zero(gram.rows() - 3 * nz_, nz_));
    weights[kMean].row(0) = gram.row(0).segment(weights[kMean].rows(), nz_) / gram(0, 0);
    for (Index k = 0; k < kRegressions; ++k) {
      if (wanted.size() && wanted[kCausal + k] == 0 && wanted[kTwoSided + k] == 0) continue;
      ShrunkenWeights found = shrunken_regressions(gram, nz_, precision_, c_, kPenalties[k]);
      weights[kCausal + k] = std::move(found.causal);
      weights[kTwoSided + k] = std::move(found.two_sided);
    }
    return weights;
  }

 private:
  Mat precision_;
  Vec c_;
  Index nz_;
};

/// The products of the candidates' errors over a fold, with each channel of z in units of its standard
/// deviation.
Mat error_products(const Mat& gram, const std::vector<Mat>& weights, const Vec& z_deviations) {
  const Index nz = z_deviations.size();
  const Index p = gram.rows() - 3 * nz;
  Mat products = Mat::Zero(size_of(weights), size_of(weights));
  for (Index channel = 0; channel < nz; ++channel) {
    Mat errors = Mat::Zero(size_of(weights), gram.rows());
    for (Index k = 0; k < errors.rows(); ++k) errors.row(k).head(p) = weights[k].col(channel);
    errors.col(p + channel).setConstant(-1);
    errors(kPsidFilter, p + nz + channel) = 1;
    errors(kPsidSmoother, p + 2 * nz + channel) = 1;
    products += sandwich(errors, gram) / std::pow(z_deviations[channel], 2);
  }
  return products;
}

struct Shares {
  explicit Shares(const Mat& products)
      : filter(Vec::Zero(products.rows())), smoother(blend_weights(products)) {
    filter.head(kTwoSided) = blend_weights(products.topLeftCorner(kTwoSided, kTwoSided));
  }

  [[nodiscard]] BlendedDecoders apply(const std::vector<Mat>& weights) const {
    BlendedDecoders out{0 * weights[0], 0 * weights[0], filter[kPsidFilter], smoother[kPsidFilter],
                        smoother[kPsidSmoother]};
    for (Index k = 0; k < size_of(weights); ++k) {
      out.filter += filter[k] * weights[k];
      out.smoother += smoother[k] * weights[k];
    }
    return out;
  }

  Vec filter, smoother;
};

Model plain_instead(const FoldedPsid& psid, const std::string& reason) {
  Training t = psid.all;
  t.options.stable = true;
  ModelData m = fit(t).data();
  m.report.warnings.push_back(text("the data are too few to tune on in ", kFolds,
                                   " folds, so this is a plain fit with nx = ", t.options.nx,
                                   " and horizon = ", t.options.horizon, ": ", reason));
  return validated(std::move(m));
}

Model blend_with_bank(const FoldedPsid& psid, const Folds& folds, const TuneOptions& options,
                      Progress& progress) {
  const Screened& data = psid.hankel->data;
  const Bank bank = bank_for(data.reading.ns());
  std::vector<Mat> grams;
  for (Index fold = 0; fold < kFolds; ++fold) {
    grams.push_back(fold_gram(psid, bank, folds, fold));
    progress.advance();
  }

  const Regressions regressions(bank, data);
  std::vector<std::vector<Mat>> weights;
  Mat products = Mat::Zero(kPsidSmoother + 1, kPsidSmoother + 1);
  for (Index fold = 0; fold < kFolds; ++fold) {
    weights.push_back(regressions.fit(sum_of_others(grams, fold)));
    products += error_products(grams[fold], weights[fold], data.z_deviations());
    progress.advance();
  }
  const Shares shares(products);

  std::vector<Model> by_fold;
  for (Index fold = 0; fold < kFolds; ++fold)
    by_fold.push_back(validated(tuned_model(psid.trainings[fold], psid.fits[fold], psid.models[fold], bank,
                                            shares.apply(weights[fold]), sum_of_others(grams, fold))));
  progress.advance();

  const Mat gram = sum_of_others(grams, -1);
  const Fitted fitted = fit_from_sums(psid.all, psid.hankel);
  const BlendedDecoders blend = shares.apply(regressions.fit(gram, shares.filter + shares.smoother));
  ModelData model = tuned_model(psid.all, fitted, reported_model(psid.all, fitted), bank, blend, gram);
  model.report.psid_share_filter = blend.filter_psid;
  model.report.psid_share_smooth = blend.smoother_psid_filter + blend.smoother_psid_smoother;
  progress.advance();
  return with_scores(std::move(model), psid.all, by_fold, folds, options.nonlinear);
}

}  // namespace

Model tune(const Recording& recording, Slices trials, const Runner& run, const TuneOptions& options) {
  require_recording(recording);
  require_execution(options.execution);
  if (recording.z.trials.empty())
    refuse("z is missing, but tuning is for decoding it; to model y alone, use fit or select");
  const Index channels = channels_of(recording.y) + channels_of(recording.u);
  if (total(lengths_of(trials)) >= channels) require_bank_memory(bank_for(channels), channels, kFolds);
  const SharedProducts threads(options.execution.threads);
  Progress progress(options.execution, "tuning", 2 * kFolds + 5);

  Training all{recording, std::move(trials), run.quiet(), {}};
  all.options.execution = options.execution;
  all.options.dt = options.dt;
  FoldedPsid psid = usual_psid(all);
  const Screened& data = psid.hankel->data;
  if (const double samples = data.statistics.count(data.columns).tail(data.shape.nz).minCoeff();
      samples < kFewestSamples)
    return plain_instead(psid,
                         text("z has ", counted(Index(samples), "sample"), ", and needs ", kFewestSamples));
  const Folds folds = split_folds(all.trials, kFolds);
  std::optional<FoldedPsid> usual;
  try {
    usual.emplace(fitted_by_fold(psid, folds));
  } catch (const std::invalid_argument& error) {
    return plain_instead(psid, text("without one of them, ", error.what()));
  }
  progress.advance();
  const FoldedPsid best = better_of_large(*std::move(usual), folds);
  progress.advance();
  Model model = blend_with_bank(best, folds, options, progress);
  progress.advance();
  return model;
}

Model tune(const Signal& y, const Signal& z, const TuneOptions& options, const Signal& u) {
  const Recording recording{y, z, u};
  return tune(recording, slices_of(y), local_runner(recording, options.execution), options);
}

}  // namespace psidx
