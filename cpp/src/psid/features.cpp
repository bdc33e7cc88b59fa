#include "psid/features.hpp"

#include "linalg/covariance.hpp"
#include "linalg/triangular.hpp"
#include "psid/stages.hpp"

namespace psidx {
namespace {

/// A little above the rounding error of a double, and of its square root.
constexpr double kFactorTolerance = 1e-13;
constexpr double kGramTolerance = 1e-7;

GramRequest::Form form_for(const Fit& fit, Index leads) {
  // Innovations are faint next to the states where the past needed QR or the initial state is estimated, and
  // a Gram matrix would round them away.
  if (fit.route.qr || fit.predictor().P0.size() || leads > 0) return GramRequest::Form::factor;
  return fit.data().gaps.any() ? GramRequest::Form::gram : GramRequest::Form::state_rows;
}

/// Adds what white noise of this share of y's variance would add to the features. Without it, the read-outs
/// of noise-free data would lean on states and innovations that hold nothing but rounding error.
void add_white_noise(Features& features, const Recursions& r, double share) {
  const Mat noise = (share * r.forward.predictor->y_variance).asDiagonal();
  Index column = 0;
  const auto through = [&](const Mat& transition, In gain) {
    const Mat input = sandwich(gain, noise);
    features.add_noise(column, solve_lyapunov(transition, input).value_or(input));
    column += gain.rows;
  };
  for (const Predictor* p : {r.forward.predictor.get(), r.backward.predictor.get()}) {
    if (p) through(p->F, p->gains.K);
    if (p && r.adjoints) through(p->Ft, p->information_matrix.topRows(p->ny).transpose());
  }
  features.add_noise(column, noise);
}

}  // namespace

Features::Features(GramSums sums, Sizes sizes, Vec z_weights)
    : rows_(std::move(sums.factor)),
      sizes_(sizes),
      z_weights_(std::move(z_weights)),
      tolerance_(kFactorTolerance) {
  if (sums.gram.size() == 0) return;
  mirror_upper(sums.gram);
  rows_ = pivoted_cholesky(sums.gram).rows;
  tolerance_ = kGramTolerance;
}

Mat Features::innovations(const Predictor& predictor, Index first) const {
  Mat e = to_mat(y());
  add_product(e, u(), predictor.system.Dy.transpose(), -1);
  add_product(e, states(first, predictor.nx), predictor.system.Cy.transpose(), -1);
  return e;
}

void Features::add_noise(Index first, const Mat& covariance) {
  const Mat root = pivoted_cholesky(Mat(count() * covariance)).rows;
  rows_ = above(rows_, zeros(root.rows(), rows_.cols()));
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

Recursions forward_recursions(const Fit& fit) {
  if (fit.recursions.forward.predictor == fit.forward.predictor) return fit.recursions;
  Recursions r;
  r.forward = Trajectory(fit.forward.predictor);
  if (fit.data().gaps.y_holes > 0) r.imputation = fit.data().imputation ? fit.data().imputation : r.forward;
  return r;
}

GramRequest features_request(const Fit& fit, Recursions recursions, Index leads) {
  GramRequest request(fit.data().reading, std::move(recursions));
  request.form = form_for(fit, leads);
  request.leads = leads;
  request.whole_z = fit.data().gaps.whole_z;
  if (request.whole_z) request.reading.weights.resize(0);  // such rows need no making up for z's holes
  return request;
}

Features features_from(const Fit& fit, const GramRequest& request, GramSums sums) {
  const Hankel& data = fit.data();
  const Index leads = request.leads;
  const Features::Sizes sizes{request.recursions.state_width(), data.shape.ny, data.shape.nu, data.shape.nz};
  const Vec z_weights = request.whole_z ? Vec() : Vec(data.reading.weights.tail(data.shape.nz));
  // On complete data the pass skips the products among [y, u, z, 1], since the lagged sums hold them.
  if (const Index n = data.shape.channels() + 1; request.form == GramRequest::Form::state_rows)
    sums.gram.bottomRightCorner(n, n) = fit.hankel->sums.sample_gram();
  Features features(std::move(sums), sizes, z_weights);
  if (!(features.count() > double(fit.nx)))
    refuse("too few samples: only ", std::round(features.count()), " rows have all of z measured",
           leads > 0 ? text(" for filter_horizon = ", leads + 1, " samples on end") : "");
  if (request.recursions.estimates_initial_states())
    add_white_noise(features, request.recursions,
                    std::min(fit.route.ridge + fit.forward.assumed_noise, kRankRidge));
  return features;
}

Features sum_features(const Fit& fit, Recursions recursions, Index leads) {
  const GramRequest request = features_request(fit, std::move(recursions), leads);
  return features_from(fit, request, fit.run(request));
}

Features causal_features(const Fit& fit, Given given) {
  return sum_features(fit, Recursions::causal(Trajectory(fit.forward.predictor), given));
}

}  // namespace psidx
