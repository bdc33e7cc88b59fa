#include "steps/static_map.hpp"

#include <cmath>

#include "kernels/kernels.hpp"
#include "linalg/random.hpp"
#include "linalg/triangular.hpp"

namespace psidx {
namespace {

constexpr Index kTanhFeatures = 200;
/// The standard deviation of a feature's argument, which then spans the bend of tanh.
constexpr double kSlope = 1.2;
constexpr double kLargestPenalty = 1e7;

}  // namespace

StaticMap StaticMap::random(const Vec& means, const Vec& deviations) {
  Draws draws(0);
  const double varying = double((deviations.array() > 0).count());
  const Vec sizes =
      deviations.unaryExpr([&](double d) { return d > 0 ? kSlope / std::sqrt(varying) / d : 0.0; });
  const Mat slopes = scaled(draws.normal(means.size(), kTanhFeatures), sizes, {});
  return {means, draws.normal(kTanhFeatures, 1), slopes, {}};
}

void StaticMap::expand(In estimates, Out out) const {
  const Index n = shifts.size();
  for (Index k = 0; k < estimates.rows; ++k) {
    double* row = out.data + k * out.stride;
    row[0] = 1;
    Eigen::Map<Eigen::ArrayXd> x(row + 1, n);
    x = shifts;
    for (Index j = 0; j < estimates.cols; ++j) {
      const double centred = estimates(k, j) - centre[j];
      kernels::active().combine(&slopes(j, 0), n, 1, n, 1, &centred, x.data());
    }
    x = 1 - 2 / ((2 * x).exp() + 1);  // tanh, by the one function that Eigen vectorises for doubles
  }
}

void StaticMap::apply(Out estimates, Mat& scratch) const {
  for (Index top = 0; top < estimates.rows; top += scratch.rows()) {
    const Index count = std::min(scratch.rows(), estimates.rows - top);
    const Out part(estimates.data + top * estimates.stride, count, estimates.cols, estimates.stride);
    expand(View(part.data, count, part.cols, part.stride, 1), scratch);
    add_product(part, scratch.topLeftCorner(count, features()), weights);
  }
}

MapRegression regress_map(const std::vector<Mat>& grams, const Vec& deviations) {
  const Index outputs = deviations.size();
  const Index p = grams[0].rows() - outputs;
  Mat total = Mat::Zero(p + outputs, p + outputs);
  for (const Mat& gram : grams) total += gram;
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

}  // namespace psidx
