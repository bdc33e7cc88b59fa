// What a tuned model learns from its folds' held-out estimates: their scores, and the static maps. A map's
// slopes and shifts are fixed and random, and its weights are a ridge regression.
#include "fit/fit.hpp"
#include "linalg/random.hpp"
#include "linalg/triangular.hpp"
#include "model/decode.hpp"
#include "model/decoders.hpp"
#include "tune/tune.hpp"

namespace psidx {
namespace {

constexpr Index kTanhFeatures = 200;
/// The standard deviation of a feature's argument, which then spans the bend of tanh.
constexpr double kSlope = 1.2;
constexpr double kLargestPenalty = 1e7;

/// With no weights yet, for an estimate with these means and standard deviations.
StaticMap random_map(const Vec& means, const Vec& deviations) {
  Draws draws(0);
  const double varying = double((deviations.array() > 0).count());
  const Vec sizes =
      deviations.unaryExpr([&](double d) { return d > 0 ? kSlope / std::sqrt(varying) / d : 0.0; });
  const Mat slopes = scaled(draws.normal(means.size(), kTanhFeatures), sizes, {});
  return {means, draws.normal(kTanhFeatures, 1), slopes, {}};
}

struct MapRegression {
  Mat weights;
  Mat gains;  // (folds, outputs): what it takes off each fold's sum of squares, when fitted to the other
              // folds
};

/// From each fold's Gram matrix of [features, z - estimate], with the penalty that gains the most over the
/// folds. Each output counts in units of its standard deviation.
MapRegression regress_map(const std::vector<Mat>& grams, const Vec& deviations) {
  const Index outputs = deviations.size();
  const Index p = grams[0].rows() - outputs;
  const Mat total = sum_of_others(grams, Folds::kNone);
  const auto regress = [&](const Mat& gram, double penalty) {
    Mat G = gram.topLeftCorner(p, p);
    G.diagonal().array() += penalty;
    return solve_semidefinite(G, gram.topRightCorner(p, outputs));
  };

  MapRegression best;
  double most = -HUGE_VAL;
  for (double penalty = 1; penalty <= kLargestPenalty; penalty *= 10) {
    Mat gains(size_of(grams), outputs);
    for (Index fold = 0; fold < size_of(grams); ++fold) {
      const Mat& own = grams[fold];
      const Mat W = regress(total - own, penalty);
      // |r|^2 - |r - phi W|^2
      const Mat twice_less_fitted = 2 * own.topRightCorner(p, outputs) - mul(own.topLeftCorner(p, p), W);
      gains.row(fold) = W.cwiseProduct(twice_less_fitted).colwise().sum();
    }
    const double gain = scaled(gains, {}, deviations.cwiseAbs2().cwiseInverse()).sum();
    if (!(gain > most)) continue;
    most = gain;
    best = {regress(total, penalty), gains};
  }
  return best;
}

/// The map is learned from held-out estimates: those of the training data are too good, and would teach it to
/// trust them too far. Returns no map if it gains nothing, and otherwise takes its gain off the sums' errors.
StaticMap learn_map(const Training& t, const std::vector<Model>& by_fold, const Folds& folds, Decoder decoder,
                    ScoreSums& sums) {
  const Vec variances = sums.variance(sums.truth);
  Indices channels;
  for (Index j = 0; j < variances.size(); ++j)
    if (variances[j] > 0) channels.push_back(j);
  // An estimate with no skill is left out. It is about the other folds' mean, which gives away its own
  // fold's.
  const auto skilled = sums.errors.array() < variances.array() * sums.count.array();
  const Vec deviations = skilled.select(sums.variance(sums.estimate).cwiseMax(0).cwiseSqrt(), 0);
  if (!(deviations.maxCoeff() > 0)) return {};
  StaticMap map = random_map(sums.mean(sums.estimate), deviations);

  std::vector<Mat> grams;
  double rows = 0;
  for (Index fold = 0; fold < folds.size(); ++fold) {
    EstimatesRequest request = decoding(by_fold[fold], decoder, folds[fold], {1, {}, t.run.execution()});
    request.map_features = map;
    request.map_channels = channels;
    request.truth_cleaning = t.repairs.z;
    Mat gram = t.run(std::move(request)).map_gram;
    mirror_upper(gram);
    rows += gram(0, 0);
    if (gram(0, 0) > 0) grams.push_back(std::move(gram));
  }
  if (grams.size() < 2) return {};
  const MapRegression found = regress_map(grams, variances(channels).cwiseSqrt());
  const Vec in_r2 = variances(channels).cwiseInverse() / rows / double(channels.size());
  if (!shows_gain(apply(found.gains, in_r2))) return {};

  map.weights = scatter(found.weights, range(0, map.features()), map.features(), channels, variances.size());
  sums.errors(channels) -= found.gains.colwise().sum().transpose().cwiseProduct(sums.count(channels)) / rows;
  return map;
}

}  // namespace

Model with_scores(ModelData m, const Fit& all, const std::vector<Model>& by_fold, const Folds& folds,
                  bool nonlinear) {
  const bool steady = all.data().gaps.y_holes > 0 || !has_long_trials(all);
  std::vector<EstimateSums> held_out = scores_of_z(all, by_fold[0], folds[0], steady);
  for (Index fold = 1; fold < folds.size(); ++fold) {
    const std::vector<EstimateSums> found = scores_of_z(all, by_fold[fold], folds[fold], steady);
    for (std::size_t k = 0; k < found.size(); ++k) held_out[k].merge(found[k]);
  }
  for (std::size_t k = 0; k < held_out.size(); ++k) {
    const DecoderTraits& traits = traits_of(kDecodersOfZ[k]);
    EstimateSums& sums = held_out[k];
    const Vec linear_errors = sums.scores.errors;
    if (nonlinear) m.blend.*traits.map = learn_map(all, by_fold, folds, kDecodersOfZ[k], sums.scores);
    sums.steady.errors.array() *=
        (linear_errors.array() > 0).select(sums.scores.errors.array() / linear_errors.array(), 1);
    m.report.*traits.held_out_r2 = sums.scores.r2();
  }
  m.sums->steady_errors = steady_errors(held_out);
  const std::vector<EstimateSums> training = scores_of_z(all, validated(m), all.trials, false);
  for (std::size_t k = 0; k < training.size(); ++k)
    m.report.*traits_of(kDecodersOfZ[k]).training_r2 = training[k].scores.r2();
  return validated(std::move(m));
}

}  // namespace psidx
