#include "evaluate/held_out.hpp"

#include <cmath>

#include "decode/plan.hpp"

namespace psidx {
namespace {

/// A map must add this much to R2 to be worth its time.
constexpr double kLeastGain = 1e-3;

struct Scored {
  Decoder decoder;
  StaticMap Blend::* map;
  std::vector<double> Report::* held_out;
  std::vector<double> Report::* training;
};
constexpr Scored kDecoders[] = {
    {Decoder::predict, &Blend::predict_map, &Report::cv_r2_predict, &Report::r2_predict},
    {Decoder::filter, &Blend::filter_map, &Report::cv_r2_filter, &Report::r2_filter},
    {Decoder::smooth, &Blend::smooth_map, &Report::cv_r2_smooth, &Report::r2_smooth}};

/// Whether the folds' gains stand a standard error above nothing, and are worth having.
bool shows_gain(const Vec& gains) {
  const double n = double(gains.size());
  const double standard_error = std::sqrt((gains.array() - gains.mean()).square().sum() / (n - 1) / n);
  return gains.mean() > standard_error && gains.sum() > kLeastGain;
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
  StaticMap map = StaticMap::random(sums.mean(sums.estimate), deviations);

  std::vector<Mat> grams;
  double rows = 0;
  for (Index fold = 0; fold < size_of(folds); ++fold) {
    const EstimatesPass decoding =
        decoding_pass(by_fold[fold], decoder, folds[fold], {1, {}, t.options.execution});
    Mat gram = scan_and_run(t.run, MapPass{decoding, map, channels}).gram;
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

Model with_scores(ModelData m, const Training& t, const std::vector<Model>& by_fold, const Folds& folds,
                  bool nonlinear) {
  const Execution& execution = t.options.execution;
  for (const Scored& s : kDecoders) {
    ScoreSums sums(m.z_mean.cols());
    for (Index fold = 0; fold < size_of(folds); ++fold)
      sums.merge(score_decoder(t.run, by_fold[fold], s.decoder, folds[fold], execution));
    if (nonlinear) *m.blend.*s.map = learn_map(t, by_fold, folds, s.decoder, sums);
    m.report.*s.held_out = sums.r2();
  }
  const Model model = validated(m);
  for (const Scored& s : kDecoders)
    m.report.*s.training = score_decoder(t.run, model, s.decoder, t.trials, execution).r2();
  return validated(std::move(m));
}

}  // namespace psidx
