// The sequence of tuning, which tune_fit() begins:
//
//   usual_psid    the first pass, the repairs, and orders from the data's size
//   with_fits     PSID without each fold, and other orders if they gain
//   fold_gram     a pass over each fold: the bank's features, beside z and PSID's held-out estimates
//   Regressions   z on those features, at several penalties
//   Shares        the blend of all the estimates that has the least held-out error
//   tuned_model   that blend as state-space systems, for each fold and for the whole recording
//   add_scores, add_cells
#include "tune/tune.hpp"

#include "base/machine.hpp"
#include "fit/fit.hpp"
#include "model/decode.hpp"
#include "model/decoders.hpp"
#include "passes/summary.hpp"
#include "tune/shrinkage.hpp"

namespace psidx {
namespace {

constexpr Index kFolds = 4;
/// With fewer samples of z, a fold's error says next to nothing.
constexpr Index kFewestSamples = 100;
constexpr double kPenalties[] = {1, 1e1, 1e2, 1e3, 1e4};
/// With more features a factorization for each penalty would take most of the time.
constexpr Index kCostlyFeatures = 600;

/// The estimates to blend: PSID's filter, z's mean, a causal and a two-sided regression for each penalty, and
/// PSID's smoother. The filter blends only the causal ones, before kTwoSided.
constexpr Index kRegressions = std::size(kPenalties);
enum : Index {
  kPsidFilter,
  kMean,
  kCausal,
  kTwoSided = kCausal + kRegressions,
  kPsidSmoother = kTwoSided + kRegressions
};

/// The Gram matrix, over one fold, of [the bank's features, z, PSID's filter, PSID's smoother]. That PSID has
/// not seen the fold.
Mat fold_gram(const FoldedPsid& psid, const Bank& bank, const Folds& folds, Index fold) {
  const Screened& data = psid.all.data();
  const Fit& fit = psid.fits[fold];
  BankRequest request(fit.run, data, folds[fold], bank);
  Recursions& r = request.recursions;
  r.forward = Trajectory(fit.forward.predictor);
  r.backward = Trajectory(fit.backward.predictor);
  r.adjoints = true;
  if (data.gaps.y_holes > 0) r.imputation = r.forward;

  // The states are [x, lambda, backward x, backward lambda], and the filter reads only x. z is centred here,
  // so both estimates drop the filter's constant, z_mean.
  const Indices& z = data.reading.z_channels;
  const Indices columns = data.reading.sample_columns();
  const Readout filter = readout_of(psid.models[fold], Decoder::filter);
  const Readout smoother = readout_of(psid.models[fold], Decoder::smooth);
  const Index nx = filter.on_states.rows();
  request.estimates.on_samples =
      beside(pick(filter.on_samples, columns, z), pick(smoother.on_samples, columns, z));
  request.estimates.on_states = beside(above(pick_cols(filter.on_states, z), zeros(3 * nx, size_of(z))),
                                       pick_cols(smoother.on_states, z));
  request.estimates.constant =
      above(Vec(Vec::Zero(size_of(z))), Vec((smoother.constant - filter.constant)(z)));
  Mat gram = bank_gram(bank, psid.all.run(std::move(request)));
  // Imputed values lack their noise. That is white, and the bank's filters are orthonormal.
  const Mat& unseen = fit.data().imputed_covariance;
  for (Index j = 0, at = 1; j < 2 * bank.size(); ++j, at += data.reading.ns())
    gram.block(at, at, unseen.rows(), unseen.cols()) += gram(0, 0) * unseen;
  return gram;
}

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

/// The bank's candidates: weights on its features, in the order of the enumeration.
class Regressions {
 public:
  Regressions(const Bank& bank, const Screened& data, const Slices& trials)
      : precision_(prior_precision(bank, trials)),
        c_(channel_penalties(data.deviations.head(data.reading.ns()), data.shape.ny)),
        z_deviations_(data.z_deviations()) {}

  /// From now on there is one penalty, and the other candidates are steps from it. The error has one valley,
  /// so the search walks down it. Returns the candidates as fit() does.
  std::vector<Mat> choose_penalty(const Mat& gram, const Mat& held_out) {
    for (Index first = only_ = kRegressions - 2;;) {  // many channels tend to need a large one
      std::vector<Mat> weights = fit(gram, held_out);
      const Vec errors = error_products(held_out, weights, z_deviations_).diagonal();
      Index best = 0;
      (errors.segment(kCausal, kRegressions) + errors.segment(kTwoSided, kRegressions)).minCoeff(&best);
      const Index next = only_ + (best == kRegressions - 1) - (best == 0);
      if (next < 0 || next == kRegressions || std::abs(next - first) <= std::abs(only_ - first))
        return weights;
      only_ = next;
    }
  }

  [[nodiscard]] std::vector<Mat> fit(const Mat& gram, const Mat& held_out = {}) const {
    const Index nz = z_deviations_.size();
    std::vector<Mat> weights(kPsidSmoother + 1, zeros(gram.rows() - 3 * nz, nz));
    const Vec totals = held_out.size() ? Vec(gram.row(0) - held_out.row(0)) : Vec(gram.row(0));
    weights[kMean].row(0) = totals.segment(weights[kMean].rows(), nz) / totals[0];
    for (Index k = 0; k < (only_ < 0 ? kRegressions : 1); ++k) {
      const ShrunkenRegressions found(gram, held_out, nz, precision_, c_, kPenalties[only_ < 0 ? k : only_]);
      for (Index first : {kCausal, kTwoSided}) {
        const std::deque<Mat> own = found.weights(first == kTwoSided, only_ < 0 ? 0 : kRegressions / 2);
        std::copy(own.begin(), own.end(), weights.begin() + first + k);
      }
    }
    return weights;
  }

 private:
  Mat precision_;
  Vec c_, z_deviations_;
  Index only_ = -1;
};

/// Of each candidate, in the two decoders.
struct Shares {
  explicit Shares(const Mat& products)
      : filter(Vec::Zero(products.rows())), smoother(blend_weights(products)) {
    filter.head(kTwoSided) = blend_weights(products.topLeftCorner(kTwoSided, kTwoSided));
  }

  Vec filter, smoother;
};

/// A blend's weights on the bank's features [1, s, t].
Mat mixed(const std::vector<Mat>& weights, const Vec& shares) {
  Mat all = 0 * weights[0];
  for (Index k = 0; k < shares.size(); ++k) all += shares[k] * weights[k];
  return all;
}

/// `psid` is the fit's model. `gram` is that of the features, and decides only which states are too faint to
/// keep.
///
/// PSID's predictor is augmented with the states of the filter's regressions, and read out by C x + D y. One
/// pass then regresses y on all of those states, which gives a stable A with Cz = C + D Cy and CzKf = D.
ModelData tuned_model(const Fit& fit, const Model& psid, const Bank& bank, const std::vector<Mat>& weights,
                      const Shares& shares, const Mat& gram) {
  const Hankel& data = fit.data();
  const Reading& used = data.reading;
  const Mat filter = mixed(weights, shares.filter), smoother = mixed(weights, shares.smoother);

  const System extra = realise(bank, filter, gram, true, data);
  const auto joined = shared(augmented(fit.predictor(), extra));
  Recursions recursions = fit.recursions;
  recursions.forward = Trajectory(joined);
  const Stabilised dynamics =
      stabilise(sum_features(fit, std::move(recursions)), *joined, fit.hankel->imputed_covariance);

  const Readout own = as_readout(fit.filter, fit.predictor().system);
  const Mat C = beside(Mat(shares.filter[kPsidFilter] * own.on_states.transpose()), extra.Cz);
  const Mat D = shares.filter[kPsidFilter] * own.on_samples.transpose() + extra.Dz;
  const Mat CzKf = D.leftCols(used.ny());
  const System& s = dynamics.predictor.system;
  ModelData m = stable_model(psid, fit, dynamics,
                             {C + mul(CzKf, s.Cy), D.rightCols(used.nu()) + mul(CzKf, s.Dy), CzKf});
  m.kind = Kind::tuned;

  // The regressions' constants are not zero where z has gaps. The filter's joins z_mean.
  Blend& b = m.blend;
  b.offset = Vec::Zero(m.z_mean.cols());
  for (Index k = 0; k < used.nz(); ++k) {
    m.z_mean(0, used.z_channels[k]) += filter(0, k);
    b.offset[used.z_channels[k]] = smoother(0, k) - filter(0, k);
  }
  b.filter_share = shares.smoother[kPsidFilter];
  b.smoother_share = shares.smoother[kPsidSmoother];
  m.report.psid_share_filter = shares.filter[kPsidFilter];
  m.report.psid_share_smooth = b.filter_share + b.smoother_share;
  b.past = in_all_channels(realise(bank, smoother, gram, true, data), fit.recording(), used);
  b.future = in_all_channels(realise(bank, smoother, gram, false, data), fit.recording(), used);
  return m;
}

/// The blend's smoother runs other systems than PSID's, so their start takes a pass over an excerpt.
Mat backward_start_of(const Model& model, const Fit& fit) {
  constexpr Index kSamples = 8192;
  const EstimatesRequest smoother =
      scoring(fit, model, Decoder::smooth, excerpt(fit.run.at_hand(fit.trials), kSamples));
  GramRequest request(smoother.reading, smoother.recursions);
  request.recursions.adjoints = false;
  request.reading.window = 1;
  request.reading.use_holes = true;
  const Recursions& r = request.recursions;
  const Features features(fit.run(request), {r.state_width(), request.reading.ny(), request.reading.nu(), 0},
                          {});
  return regress_backward_start(features, *r.forward.predictor, r.forward.nx(), r.backward.nx());
}

Model plain_instead(const Fit& all, const std::string& reason) {
  Fit fit = fitted(all, Goal::smoother);
  fit.options.stable = !fit.is_exact();
  return validated(warned(finished_model(fit).data(), "not_tuned", "the data cannot be tuned on in ", kFolds,
                          " folds, so this is a plain fit with nx = ", all.options.nx,
                          " and horizon = ", *all.options.horizon, ": ", reason));
}

Model blend_with_bank(const FoldedPsid& psid, const Folds& folds, bool nonlinear, Progress& progress) {
  const Screened& data = psid.all.data();
  const Bank bank = bank_for(data.reading.ns(), measure_memory(psid.all, true).delay);
  std::vector<Mat> grams;
  for (Index fold = 0; fold < kFolds; ++fold) {
    grams.push_back(fold_gram(psid, bank, folds, fold));
    progress.advance();
  }

  const Mat gram = sum_of(grams, range(0, kFolds));
  Regressions regressions(bank, data, psid.all.trials);
  std::vector<std::vector<Mat>> weights;
  Mat products = Mat::Zero(kPsidSmoother + 1, kPsidSmoother + 1);
  for (Mat& own : grams) {
    const bool choose = weights.empty() && gram.rows() > kCostlyFeatures && own(0, 0) > kFewestSamples;
    weights.push_back(choose ? regressions.choose_penalty(gram, own) : regressions.fit(gram, own));
    products += error_products(own, weights.back(), data.z_deviations());
    own = {};
    progress.advance();
  }
  const Shares shares(products);

  std::vector<Model> by_fold;
  for (Index fold = 0; fold < kFolds; ++fold)
    by_fold.push_back(
        validated(tuned_model(psid.fits[fold], psid.models[fold], bank, weights[fold], shares, gram)));
  progress.advance();

  const Fit fit = fitted(psid.all, Goal::smoother);
  ModelData model = tuned_model(fit, reported_model(fit), bank, regressions.fit(gram), shares, gram);

  const Model blended = validated(std::move(model));
  model = blended.data();
  model.report.radius_F = spectral_radius(model.forward_predictor->F);
  if (has_long_trials(fit) && model.forward_P0.size() == 0)
    model.backward_start = backward_start_of(blended, fit);
  progress.advance();
  add_scores(model, psid.all, by_fold, folds);
  // An exact model has centres of its own and huge gains, either of which can ruin the blend.
  if (fit.is_exact() || std::any_of(psid.fits.begin(), psid.fits.end(), std::mem_fn(&Fit::is_exact)))
    for (const std::vector<double>* r2 : {&model.report.r2_filter, &model.report.cv_r2_filter})
      if (!(mean_of_known(as_vec(*r2)) > -1))
        fail_numerically("y is free of noise, and the blend fails on it");
  if (nonlinear) add_cells(model, psid.all, by_fold, folds);
  progress.advance();
  return validated(std::move(model));
}

}  // namespace

void require_tunable(const Recording& recording) {
  require_recording(recording);
  if (!recording.has_z())
    refuse("z is missing, but tuning is for decoding it; to model y alone, use fit or select");
  const Index channels = channels_of(recording.y) + channels_of(recording.u);
  if (samples_in(slices_of(recording.y)) >= channels)
    require_bank_memory(bank_for(channels), channels, channels_of(recording.z), kFolds);
}

FitOptions options_for_tuning(const TuneOptions& options) {
  FitOptions out;
  out.dt = options.dt;
  out.repair = options.repair;
  return out;
}

Model tune(const Runner& run, const TuneOptions& asked) {
  TuneOptions options = asked;
  options.dt = dt_with(run.summary(), asked.dt);
  options.nonlinear &= !run.summary();  // cells are counted from every row
  require_tunable(run.recording());
  // The bank's slowest filter takes about a thousand samples to forget, and a model made of it more.
  constexpr Index kLeastLags = 1280;
  const Index lags = most_lags(run.recording(), kFolds);
  const FitOptions first = options_for_tuning(options);
  Fit all(lags >= kLeastLags ? summarised(run, kFolds, lags, tries_repairs(run.recording(), first)) : run,
          first);
  // The blend drops states that change its estimates by far more than this.
  all.run.tolerance *= 100;
  ModelData model = tune_fit(all, options.nonlinear).data();
  return with_reads(std::move(model), all.run);
}

Model tune_fit(Fit& all, bool nonlinear) {
  const SharedProducts threads(all.run.execution().threads);
  Progress progress(all.run.execution(), "tuning", 2 * kFolds + 4);
  all.run = all.run.quiet();

  FoldedPsid psid = usual_psid(all);
  const Screened& data = psid.all.data();
  if (const double samples = data.samples_of_z(); samples < kFewestSamples)
    return plain_instead(psid.all,
                         text("z has ", counted(Index(samples), "sample"), ", and needs ", kFewestSamples));
  // Weights make up for scattered holes in z, but not for a channel that a fifth of the recording lacks.
  if (const Mat parts = pick_cols(data.statistics.part_counts, data.columns);
      !data.gaps.whole_z && parts.rightCols(data.shape.nz).minCoeff() == 0)
    return plain_instead(psid.all, "z's channels were measured at different times");
  const Folds folds(all.run, all.trials, kFolds);
  // Spare states can forget very slowly, so a summary may have lags only for fewer.
  for (const Index usual = psid.all.options.nx;; psid = halved(psid)) {
    const Index nx = psid.all.options.nx;
    std::optional<FoldedPsid> chosen;
    try {
      chosen = with_fits(psid, folds, nx == usual);
      progress.advance();
      const Model model = blend_with_bank(*chosen, folds, nonlinear, progress);
      if (nx == usual) return model;
      return validated(warned(model.data(), "few_lags", "the summary's lags are too few for PSID with nx = ",
                              usual, ", so the blend has one with nx = ", nx));
    } catch (const TooFewLags&) {
      if (nx == 1) throw;
    } catch (const std::invalid_argument& error) {
      if (chosen && !dynamic_cast<const NumericalError*>(&error)) throw;
      return plain_instead(psid.all, text(chosen ? "" : "without one of them, ", error.what()));
    }
  }
}

Model tune(const Signal& y, const Signal& z, const TuneOptions& options, const Signal& u) {
  return tune(Runner({y, z, u}, options.execution), options);
}

}  // namespace psidx
