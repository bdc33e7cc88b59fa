// PSID's part in tuning: orders that follow from the data's size, and a fit for each fold.
#include "fit/fit.hpp"
#include "passes/summary.hpp"
#include "tune/tune.hpp"

namespace psidx {
namespace {

/// With fewer samples than this for each regressor of the past, PSID gets a ridge, and the large set is not
/// tried.
constexpr Index kSamplesPerRegressor = 30;
constexpr double kRidge = 0.3;

constexpr Index kWindowsPerState = 10;
/// In R2: what is worth the time that more states take.
constexpr double kLeastGain = 1e-3;

/// The folds' PSID models are fitted to about this many samples of z at most. They choose the orders and the
/// blend, and give the cross-validated R2. The final model has all the samples.
constexpr Index kFoldedSamples = 1 << 15, kFoldedSamplesPerRegressor = 200;

/// Of the trials that are not empty.
Index median_length(const Slices& trials) {
  Indices lengths;
  for (const Slice& trial : trials)
    if (trial.length() > 0) lengths.push_back(trial.length());
  std::sort(lengths.begin(), lengths.end());
  return lengths[lengths.size() / 2];
}

/// About nx states, n1 of them from z, cut to what the channels in use and the windows carry.
FoldedPsid with_orders(Fit t, Index nx, Index n1, Index horizon) {
  FitOptions& o = t.options;
  o.horizon = horizon;
  // sum_windows() checks the orders, but the usable channels are known only after it. So it gets the
  // smallest.
  o.nx = 1;
  o.n1 = 0;
  sum_windows(t, false);
  const Hankel& data = t.data();
  const Index ny = data.shape.ny;
  const Index nz = size_of(data.shape.z_independent);
  o.nx = std::max<Index>(1, std::min({nx, ny * (horizon - 1), data.sums.count / kWindowsPerState}));
  o.n1 = std::min({n1, o.nx, std::min(ny, nz) * (horizon - 1)});
  o.ridge = data.reading.layout.samples < kSamplesPerRegressor * horizon * ny ? kRidge : 0;
  return {std::move(t), {}, {}, {}};
}

struct FoldedRows {
  std::shared_ptr<Folds> folds;
  Runner run;
  [[nodiscard]] Index size() const { return folds->size(); }
};

/// Fits the first `count` folds' models, unless they are there.
void fit_by_fold(FoldedPsid& psid, const FoldedRows& rows, Index count) {
  std::vector<Fit> batch;
  for (Index fold = size_of(psid.fits); fold < count; ++fold) {
    Fit& fit = batch.emplace_back(psid.all.without(rows.folds, fold));
    fit.run = rows.run;
    fit.hankel = sum_lags_like(fit, psid.all.data());
  }
  if (!batch.empty()) fit_batch(batch, Goal::smoother);
  for (Fit& fit : batch) {
    if (fit.refusal) std::rethrow_exception(fit.refusal);
    psid.models.push_back(validated(assemble(fit)));
    psid.fits.push_back(std::move(fit));
  }
}

/// What a fold takes off the mean R2 of the filter and the smoother.
double held_out_error(FoldedPsid& psid, const FoldedRows& folds, Index fold) {
  if (fold < size_of(psid.errors)) return psid.errors[fold];
  fit_by_fold(psid, folds, fold + 1);
  const Screened& data = psid.all.data();
  const std::vector<EstimateSums> found =
      scores_of_z(psid.fits[fold], psid.models[fold], (*folds.folds)[fold], false);
  double error = 0;
  for (Decoder decoder : {Decoder::filter, Decoder::smooth}) {
    const ScoreSums& sums = found[std::size_t(decoder)].scores;
    error += (sums.errors.array() / sums.count.array().max(1.0))(data.reading.z_channels)
                 .matrix()
                 .cwiseQuotient(data.z_deviations().cwiseAbs2())
                 .mean();
  }
  return psid.errors.emplace_back(error / 2 / double(folds.size()));
}

/// Whether the folds' gains in R2 stand a standard error above nothing, and together are worth having.
bool shows_gain(const Vec& gains) {
  const double n = double(gains.size());
  const double standard_error = std::sqrt((gains.array() - gains.mean()).square().sum() / (n - 1) / n);
  return gains.mean() > standard_error && gains.sum() > kLeastGain;
}

/// It is given up as soon as the folds so far promise under half of a gain worth having.
bool is_better(FoldedPsid& larger, FoldedPsid& smaller, const FoldedRows& folds) {
  Vec gains = Vec::Zero(folds.size());
  for (Index fold = 0; fold < folds.size(); ++fold) {
    gains[fold] = held_out_error(smaller, folds, fold) - held_out_error(larger, folds, fold);
    if (!(gains.head(fold + 1).mean() * double(folds.size()) > kLeastGain / 2)) return false;
  }
  return shows_gain(gains);
}

/// For sharp resonances. Nothing if the data do not carry it.
std::optional<FoldedPsid> large_psid(const Fit& all) {
  constexpr Index kMostRegressors = 400;
  const Index ny = channels_of(all.recording().y), length = median_length(all.trials);
  for (Index horizon : {40, 20})
    if (length >= kHorizonsPerTrial * horizon &&
        samples_in(all.trials) >= kSamplesPerRegressor * horizon * ny && horizon * ny <= kMostRegressors)
      return with_orders(all, 64, 32, horizon);
  return std::nullopt;
}

}  // namespace

FoldedPsid usual_psid(Fit& all) {
  const Index ny = channels_of(all.recording().y), length = median_length(all.trials);
  const bool ample = length >= kHorizonsPerTrial * 10 && samples_in(all.trials) >= 100 * ny && ny <= 60;
  FoldedPsid psid = with_orders(all, 16, 8, ample ? 10 : std::clamp<Index>(length / 3, 2, 5));
  all.repairs = psid.all.repairs;
  return psid;
}

FoldedPsid halved(const FoldedPsid& psid) {
  const FitOptions& o = psid.all.options;
  return with_orders(psid.all, o.nx / 2, *o.n1, *o.horizon);
}

FoldedPsid with_fits(FoldedPsid psid, const Folds& whole_folds, bool may_change) {
  const Shared<Hankel> data = psid.all.hankel;
  const double with_z = data->samples_of_z();
  const double enough =
      double(std::max(kFoldedSamples, kFoldedSamplesPerRegressor * data->shape.regressors()));
  const Runner& run = psid.all.run;
  const Folds shorter =
      run.has_rows() ? whole_folds.shortened(Index(enough / with_z * double(data->reading.layout.samples)))
                     : whole_folds;
  const FoldedRows folds{shared(shorter),
                         run.has_rows() && run.summary() ? holding(run, shorter.without(Folds::kNone)) : run};
  fit_by_fold(psid, folds, folds.size());
  if (!may_change) return psid;
  try {
    if (std::optional<FoldedPsid> large = large_psid(psid.all); large && is_better(*large, psid, folds))
      return std::move(*large);
  } catch (const std::invalid_argument&) {
    // Gaps have left too few of its longer windows, so the data do not carry it after all.
  }
  // Imputed values tell little of spare states, which then do harm.
  for (Index nx : {8, 4}) {
    if (!data->reading.use_holes || data->gaps.y_holes == 0 || nx >= psid.all.options.nx) continue;
    FoldedPsid small = with_orders(psid.all, nx, nx, data->shape.horizon);
    if (is_better(psid, small, folds)) break;
    fit_by_fold(psid = std::move(small), folds, folds.size());
  }
  return psid;
}

}  // namespace psidx
