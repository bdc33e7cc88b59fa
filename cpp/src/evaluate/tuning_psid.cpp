#include "evaluate/tuning_psid.hpp"

#include <algorithm>

#include "decode/plan.hpp"
#include "fit/assemble.hpp"
#include "fit/fit.hpp"
#include "fit/warnings.hpp"

namespace psidx {
namespace {

/// With fewer samples than this for each regressor of the past, PSID gets a ridge, and the large set is not
/// tried.
constexpr Index kSamplesPerRegressor = 30;
constexpr double kRidge = 0.3;
/// A trial should be this many horizons long, so that its ends cost at most a third of its windows.
constexpr Index kHorizonsPerTrial = 6;
constexpr Index kWindowsPerState = 10;

struct Sizes {
  explicit Sizes(const Training& t) : ny(channels_of(t.recording.y)) {
    Indices lengths = lengths_of(t.trials);
    samples = total(lengths);
    lengths.erase(std::remove(lengths.begin(), lengths.end(), 0), lengths.end());
    std::sort(lengths.begin(), lengths.end());
    length = lengths[lengths.size() / 2];
  }

  Index ny, samples = 0;
  Index length = 0;  // of the median trial
};

/// About nx states, half of them from z, cut to what the channels in use and the windows carry.
FoldedPsid with_orders(Training t, Index nx, Index horizon) {
  FitOptions& o = t.options;
  o.horizon = horizon;
  o.nx = 1;
  o.n1 = 0;
  validate(t);
  const Shared<Hankel> hankel = sum_lags(t, survey(t));
  const Screened& data = hankel->data;
  const Index ny = data.shape.ny;
  const Index nz = size_of(data.shape.z_independent);
  o.nx = std::max<Index>(1, std::min({nx, ny * (horizon - 1), hankel->sums.count / kWindowsPerState}));
  o.n1 = std::min({nx / 2, o.nx, std::min(ny, nz) * (horizon - 1)});
  o.ridge = data.reading.layout.samples < kSamplesPerRegressor * horizon * ny ? kRidge : 0;
  o.standardize = units_are_unlike(data.y_deviations()) || units_are_unlike(data.z_deviations());
  return {std::move(t), hankel, {}, {}, {}};
}

/// The squared errors of the filter and the smoother, with each channel of z in units of its standard
/// deviation.
double held_out_error(const FoldedPsid& psid, const Folds& folds) {
  const Screened& data = psid.hankel->data;
  double error = 0;
  for (Index fold = 0; fold < size_of(folds); ++fold)
    for (Decoder decoder : {Decoder::filter, Decoder::smooth}) {
      const ScoreSums sums =
          score_decoder(psid.all.run, psid.models[fold], decoder, folds[fold], psid.all.options.execution);
      error += sums.errors(data.reading.z_channels).cwiseQuotient(data.z_deviations().cwiseAbs2()).sum();
    }
  return error;
}

}  // namespace

FoldedPsid usual_psid(Training all) {
  const Sizes s(all);
  const bool ample = s.length >= kHorizonsPerTrial * 10 && s.samples >= 100 * s.ny && s.ny <= 60;
  return with_orders(std::move(all), 16, ample ? 10 : std::clamp<Index>(s.length / 3, 2, 5));
}

FoldedPsid fitted_by_fold(FoldedPsid psid, const Folds& folds) {
  const Reading& whole = psid.hankel->data.reading;
  std::vector<LaggedSums> sums;
  for (const Slices& fold : folds)
    sums.push_back(psid.all.run(LaggedSumsPass{over(whole, fold), {}, {}}).sums);

  for (Index fold = 0; fold < size_of(folds); ++fold) {
    Training t = psid.all;
    t.trials = training_folds(folds, fold);
    Hankel hankel{psid.hankel->data, sum_of_others(sums, fold), {}, {}};
    hankel.data.reading = over(whole, t.trials);
    require_windows(t, hankel.data.shape, hankel.sums.count);
    psid.fits.push_back(fit_from_sums(t, with_flat_lags(std::move(hankel))));
    psid.models.push_back(validated(assemble(t, psid.fits.back())));
    psid.trainings.push_back(std::move(t));
  }
  return psid;
}

FoldedPsid better_of_large(FoldedPsid usual, const Folds& folds) {
  constexpr Index kMostRegressors = 400;
  const Sizes s(usual.all);
  for (Index horizon : {40, 20}) {
    if (s.length < kHorizonsPerTrial * horizon || s.samples < kSamplesPerRegressor * horizon * s.ny ||
        horizon * s.ny > kMostRegressors)
      continue;
    try {
      FoldedPsid large = fitted_by_fold(with_orders(usual.all, 64, horizon), folds);
      return held_out_error(large, folds) < held_out_error(usual, folds) ? std::move(large)
                                                                         : std::move(usual);
    } catch (const std::invalid_argument&) {
      return usual;  // gaps have left too few of its longer windows, so the data do not carry it after all
    }
  }
  return usual;
}

}  // namespace psidx
