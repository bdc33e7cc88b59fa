// PSID's part in tuning: orders that follow from the data's size, and a fit for each fold.
#include "fit/fit.hpp"
#include "tune/tune.hpp"

namespace psidx {
namespace {

/// With fewer samples than this for each regressor of the past, PSID gets a ridge, and the large set is not
/// tried.
constexpr Index kSamplesPerRegressor = 30;
constexpr double kRidge = 0.3;

constexpr Index kWindowsPerState = 10;

struct Sizes {
  explicit Sizes(const Training& t) : ny(channels_of(t.recording().y)) {
    Indices lengths;
    for (const Slice& trial : t.trials)
      if (trial.length() > 0) lengths.push_back(trial.length());
    samples = samples_in(t.trials);
    std::sort(lengths.begin(), lengths.end());
    length = lengths[lengths.size() / 2];
  }

  Index ny, samples = 0;
  Index length = 0;  // of the median trial
};

/// About nx states, half of them from z, cut to what the channels in use and the windows carry.
FoldedPsid with_orders(Fit t, Index nx, Index horizon) {
  FitOptions& o = t.options;
  o.horizon = horizon;
  o.nx = 1;
  o.n1 = 0;
  prepare(t, false);
  const Hankel& data = t.data();
  const Index ny = data.shape.ny;
  const Index nz = size_of(data.shape.z_independent);
  o.nx = std::max<Index>(1, std::min({nx, ny * (horizon - 1), data.sums.count / kWindowsPerState}));
  o.n1 = std::min({nx / 2, o.nx, std::min(ny, nz) * (horizon - 1)});
  o.ridge = data.reading.layout.samples < kSamplesPerRegressor * horizon * ny ? kRidge : 0;

  return {std::move(t), {}, {}};
}

/// The squared errors of the filter and the smoother, with each channel of z in units of its standard
/// deviation.
double held_out_error(const FoldedPsid& psid, const Folds& folds) {
  const Screened& data = psid.all.data();
  double error = 0;
  for (Index fold = 0; fold < folds.size(); ++fold) {
    const std::vector<EstimateSums> found = scores_of_z(psid.all, psid.models[fold], folds[fold], false);
    for (Decoder decoder : {Decoder::filter, Decoder::smooth})
      error += found[std::size_t(decoder)]
                   .scores.errors(data.reading.z_channels)
                   .cwiseQuotient(data.z_deviations().cwiseAbs2())
                   .sum();
  }
  return error;
}

}  // namespace

FoldedPsid usual_psid(Fit& all) {
  const Sizes s(all);
  const bool ample = s.length >= kHorizonsPerTrial * 10 && s.samples >= 100 * s.ny && s.ny <= 60;
  FoldedPsid psid = with_orders(all, 16, ample ? 10 : std::clamp<Index>(s.length / 3, 2, 5));
  all.repairs = psid.all.repairs;
  return psid;
}

void fit_by_fold(FoldedPsid& psid, const std::shared_ptr<Folds>& folds) {
  for (Index fold = 0; fold < folds->size(); ++fold) {
    Fit& fit = psid.fits.emplace_back(psid.all.without(folds, fold));
    fit.hankel = sum_lags_like(fit, psid.all.data());
  }
  fit_batch(psid.fits, Goal::smoother);
  for (const Fit& fit : psid.fits) {
    if (fit.refusal) std::rethrow_exception(fit.refusal);
    psid.models.push_back(validated(assemble(fit)));
  }
}

FoldedPsid better_of_large(FoldedPsid usual, const std::shared_ptr<Folds>& folds) {
  constexpr Index kMostRegressors = 400;
  const Sizes s(usual.all);
  for (Index horizon : {40, 20}) {
    if (s.length < kHorizonsPerTrial * horizon || s.samples < kSamplesPerRegressor * horizon * s.ny ||
        horizon * s.ny > kMostRegressors)
      continue;
    try {
      FoldedPsid large = with_orders(usual.all, 64, horizon);
      fit_by_fold(large, folds);
      return held_out_error(large, *folds) < held_out_error(usual, *folds) ? std::move(large)
                                                                           : std::move(usual);
    } catch (const std::invalid_argument&) {
      return usual;  // gaps have left too few of its longer windows, so the data do not carry it after all
    }
  }
  return usual;
}

}  // namespace psidx
