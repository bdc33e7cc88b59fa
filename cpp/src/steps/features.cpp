#include "steps/features.hpp"

#include "linalg/triangular.hpp"

namespace psidx {
namespace {

/// A little above the rounding error of a double, and of its square root.
constexpr double kFactorTolerance = 1e-13;
constexpr double kGramTolerance = 1e-7;

}  // namespace

Features::Features(Mat rows, Sizes sizes, Vec z_weights, double tolerance)
    : rows_(std::move(rows)), sizes_(sizes), z_weights_(std::move(z_weights)), tolerance_(tolerance) {}

Features Features::from_factor(Mat factor, Sizes sizes, Vec z_weights) {
  return {std::move(factor), sizes, std::move(z_weights), kFactorTolerance};
}

Features Features::from_gram(const Mat& gram, Sizes sizes, Vec z_weights) {
  return {pivoted_cholesky(gram).rows, sizes, std::move(z_weights), kGramTolerance};
}

Mat Features::innovations(const Predictor& predictor, Index first) const {
  Mat e = to_mat(y());
  add_product(e, u(), predictor.system.Dy.transpose(), -1);
  add_product(e, states(first, predictor.nx), predictor.system.Cy.transpose(), -1);
  return e;
}

void Features::add_noise(Index first, const Mat& covariance) {
  const Mat root = pivoted_cholesky(Mat(count() * covariance)).rows;
  rows_ = above(rows_, Mat(Mat::Zero(root.rows(), rows_.cols())));
  rows_.bottomRows(root.rows()).middleCols(first, root.cols()) = root;
}

Vec Features::r2(const Mat& residual) const {
  const Vec squares = sums_of_squares(z());
  const Vec sums = mul(z().t(), ones());
  // Weighting for holes adds noise to z, which is in both sums of squares and belongs in neither.
  Vec noise = Vec::Zero(sizes_.nz);
  if (z_weights_.size()) noise = squares.array() * (1 - z_weights_.array().inverse());
  const Vec error = sums_of_squares(residual) - noise;
  const Vec total = squares - sums.cwiseAbs2() / count() - noise;
  return 1 - error.array() / total.array();
}

Vec sums_of_squares(In a) { return to_mat(a).colwise().squaredNorm().transpose(); }

}  // namespace psidx
