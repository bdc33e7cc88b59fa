#include "model/noise.hpp"

#include <algorithm>
#include <cmath>

#include "base/interrupt.hpp"
#include "linalg/covariance.hpp"
#include "linalg/decompose.hpp"
#include "linalg/triangular.hpp"
#include "psidx/uncertainty.hpp"

namespace psidx {
namespace {

/// The weights a and b of the tie-break, which were chosen on random stable models.
constexpr double kCorrelationWeight = 30;
constexpr double kSizeWeight = 0.1;
/// Shares that keep the problem bounded where y hides a state, where a state never moves, and where z has no
/// noise.
constexpr double kHiddenState = 1e-10;
constexpr double kStillState = 1e-8;
constexpr double kLeastResidual = 1e-6;

/// Degenerate data have taken up to 27 steps.
constexpr int kMostSteps = 60;
constexpr double kGapShrinkage = 0.1;
constexpr double kToBoundary = 0.9;
constexpr double kNewtonDecrement = 1e-6;

Mat symmetric(Mat a) {
  symmetrize(a);
  return a;
}

/// U^-1 for a = U'U; nothing unless a is positive definite.
std::optional<Mat> inverse_factor(const Mat& a) {
  Mat joined = beside(a, identity(a.rows()));
  if (!cholesky(joined)) return std::nullopt;
  return Mat(joined.rightCols(a.rows()).transpose());
}

/// The linear map X -> a X b'.
struct Term {
  Mat a, b;
};
using Terms = std::vector<Term>;

/// The symmetric X at which the terms' sum has the symmetric part `right`. Its unknowns are X's upper
/// triangle.
std::optional<Mat> solve_terms(const Terms& terms, const Mat& right) {
  const Index n = right.rows();
  const Index unknowns = n * (n + 1) / 2;
  Mat system(unknowns, unknowns + 1);
  Mat from_a(2 * size_of(terms), n);
  Mat from_b(from_a.rows(), n);
  Mat products(n, n);
  for (Index i = 0, row = 0; i < n; ++i) {
    checkpoint();
    for (Index j = i; j < n; ++j, ++row) {
      for (Index t = 0; t < size_of(terms); ++t) {
        from_a.row(2 * t) = terms[t].a.row(i);
        from_b.row(2 * t) = terms[t].b.row(j);
        from_a.row(2 * t + 1) = terms[t].a.row(j);
        from_b.row(2 * t + 1) = terms[t].b.row(i);
      }
      assign_product(products, from_a.transpose(), from_b);
      double* entry = &system(row, 0);
      for (Index k = 0; k < n; ++k)
        for (Index l = k; l < n; ++l) *entry++ = products(k, l) + products(l, k);
      *entry = 2 * right(i, j);
    }
  }
  if (!cholesky(system)) return std::nullopt;
  Mat solution = system.rightCols(1);
  solve_upper(system.leftCols(unknowns), solution);
  Mat half = Mat::Zero(n, n);
  for (Index i = 0, row = 0; i < n; ++i)
    for (Index j = i; j < n; ++j) half(i, j) = solution(row++, 0);
  return Mat(half + half.transpose());
}

/// The step along `change`, of at most 1, that keeps a matrix with this inverse factor well inside the cone.
double step_length(const Mat& inverse, const Mat& change) {
  const double least = symmetric_eigen(sandwich(inverse.transpose(), change)).values[0];
  return 1 / std::max(1.0, -least / kToBoundary);
}

/// The Faurre inequality for W = F'F + H'H = I:  N(P) = diag(P, I) - [F; H] P [F; H]' > 0.
struct FaurreSet {
  FaurreSet(const Mat& F, const Mat& H) : E(Mat::Identity(2 * F.rows(), F.rows())), B(above(F, H)) {}

  [[nodiscard]] Mat slope(const Mat& dP) const { return sandwich(E, dP) - sandwich(B, dP); }
  [[nodiscard]] Mat at(const Mat& P) const {
    Mat N = slope(P);
    N.diagonal().tail(P.rows()).array() += 1;
    return N;
  }
  [[nodiscard]] Mat adjoint(const Mat& Z) const {
    return sandwich(E.transpose(), Z) - sandwich(B.transpose(), Z);
  }
  /// Adds dP -> adjoint(Z slope(dP) N^-1).
  void add_curvature(const Mat& Z, const Mat& inverse_N, Terms& terms) const {
    for (const Mat* left : {&E, &B})
      for (const Mat* right : {&E, &B})
        terms.push_back({(left == right ? 1 : -1) * mul(left->transpose(), Z, *right),
                         mul(left->transpose(), inverse_N, *right)});
  }

  Mat E, B;
};

/// Minimises tr(P terms(P)) / 2 - tr(linear P) - log det N(P), by Newton steps toward Z N = t I while t falls
/// to 1. Every iterate is inside the set, so a factorization that rounding spoils only ends the search.
Mat minimise(const Mat& F, const Mat& H, const Terms& quadratic, const Mat& linear) {
  const Index n = F.rows();
  const FaurreSet set(F, H);
  const auto descent = [&](const Mat& P) {
    Mat sum = linear;
    for (const Term& term : quadratic) sum -= mul(term.a, P, term.b.transpose());
    return symmetric(std::move(sum));
  };

  // The set is convex, and holds both I / 2 on its boundary and the second of these inside it.
  const std::optional<Mat> Y = solve_lyapunov(F.transpose(), identity(n));
  if (!Y) fail_numerically("P cannot be found, since the predictor is stable only to within rounding");
  Mat P = identity(n) / 4 + symmetric(solve_semidefinite(Mat(2 * identity(n) + *Y), identity(n))) / 2;
  Mat Z = std::max(1.0, symmetric_eigen(descent(P)).values.cwiseAbs().maxCoeff()) * identity(2 * n);
  for (int step = 0; step < kMostSteps; ++step) {
    const Mat N = set.at(P);
    const std::optional<Mat> of_N = inverse_factor(N);
    const std::optional<Mat> of_Z = inverse_factor(Z);
    if (!of_N || !of_Z) break;
    const Mat inverse_N = gram(of_N->transpose());
    const double t = std::max(1.0, kGapShrinkage * Z.cwiseProduct(N).sum() / double(2 * n));
    const Mat right = descent(P) + t * set.adjoint(inverse_N);
    Terms terms = quadratic;
    set.add_curvature(Z, inverse_N, terms);
    const std::optional<Mat> dP = solve_terms(terms, right);
    if (!dP || !dP->allFinite()) break;

    const Mat dN = set.slope(*dP);
    const Mat dZ = t * inverse_N - Z - symmetric(mul(Z, dN, inverse_N));
    const double length = std::min(step_length(*of_N, dN), step_length(*of_Z, dZ));
    P += length * *dP;
    Z += length * dZ;
    if (t == 1 && length == 1 && right.cwiseProduct(*dP).sum() < kNewtonDecrement) break;
  }
  return P;
}

/// The directions in which Cz x stands above what a regression on unrelated states would give. `information`
/// is n Cz' O^-1 Cz, for the residual covariance O.
Index significant_rank(const Mat& information, const Mat& Sp, Index nz) {
  const Mat root = pivoted_cholesky(Sp).rows;
  if (root.rows() == 0 || nz == 0) return 0;
  const double chance = std::pow(std::sqrt(double(nz)) + std::sqrt(double(Sp.rows())), 2);
  return (symmetric_eigen(sandwich(root, information)).values.array() > chance).count();
}

/// Whatever the sums, the result gives a positive definite [Q S; S' R], and the predictor's own K.
ErrorCovariance identify_P(const Predictor& p, In Cz, const TrainingSums& sums) {
  // H'H is J, made regular. The basis T x, with T'T = F' T'T F + H'H, has W = I and 0 < P < I.
  const Index n = p.nx;
  const Vec floor = p.J_total.diagonal().unaryExpr([](double w) { return w > 0 ? kHiddenState * w : 1.0; });
  Mat H = floor.cwiseSqrt().asDiagonal();
  qr_update_copy(H, pivoted_cholesky(p.J).rows);
  const std::optional<Mat> W = solve_lyapunov(p.Ft, gram(H));
  const std::optional<Mat> inverse = W ? inverse_factor(*W) : std::nullopt;
  if (!inverse) fail_numerically("P cannot be found, since y does not tell the states apart; lower nx");
  const Mat& from = *inverse;
  const Mat to = solve(from, identity(n));

  const Mat A = mul(to, p.system.A, from);
  const Mat Sp = sandwich(to, sums.Sp);
  const Mat size = solve_semidefinite(Mat(Sp + kStillState * identity(n)), identity(n));
  Terms quadratic{{kCorrelationWeight * gram(A), sandwich(from.transpose(), p.J)}};
  Mat linear = kCorrelationWeight * mul(A.transpose(), mul(to, p.gains.K), mul(p.system.Cy, from));
  linear -= kSizeWeight * size;

  Index rank = 0;
  if (Cz.rows > 0) {
    const Mat C = mul(Cz, from);
    const Mat r_mu = mul(sums.r_mu, from);
    const Mat mu_mu = sandwich(from.transpose(), sums.mu_mu);
    const Mat unexplained =
        (1 + kLeastResidual) * sums.rr - mul(r_mu, solve_semidefinite(mu_mu, r_mu.transpose()));
    const Mat weight = sums.count * solve_semidefinite(symmetric(unexplained), C).transpose();
    quadratic.push_back({symmetric(mul(weight, C)), mu_mu});
    linear += mul(weight, r_mu);
    rank = significant_rank(quadratic.back().a, Sp, Cz.rows);
  }
  return {sandwich(from, minimise(mul(to, p.F, from), mul(H, from), quadratic, linear)), rank};
}

/// The last n3 states follow from u alone, so they have no error.
ErrorCovariance without_input_states(const ModelData& d) {
  const Predictor& whole = *d.forward_predictor;
  const Index n = whole.nx - d.report.n3;
  System s = whole.system;
  s.A = whole.system.A.topLeftCorner(n, n);
  s.B = whole.system.B.topRows(n);
  s.Cy = whole.system.Cy.leftCols(n);
  Gains gains = whole.gains;
  gains.K = whole.gains.K.topRows(n);
  TrainingSums sums = *d.sums;
  sums.r_mu = d.sums->r_mu.leftCols(n);
  sums.mu_mu = d.sums->mu_mu.topLeftCorner(n, n);
  sums.Sp = d.sums->Sp.topLeftCorner(n, n);
  const ErrorCovariance found =
      identify_P({s, gains, whole.y_variance}, as_eigen(d.forward.Cz).leftCols(n), sums);
  return {scatter(found.P, range(0, n), whole.nx, range(0, n), whole.nx), found.rank};
}

ErrorCovariance solve_for(const ModelData& d) {
  const Index nx = d.forward.A.rows();
  if (!d.filter_refusal.empty()) refuse(d.filter_refusal);
  if (d.kind == Kind::given) {
    const std::optional<Mat> P =
        error_covariance_of_gain(system_of(d.forward, range(0, d.y_mean.cols())), to_mat(d.forward.K));
    if (!P) fail_numerically("the given noises make P overflow");
    return {*P, nx};
  }
  if (!d.sums) refuse_without_sums("finding the states' noise and errors");
  if (nx > kMostStatesForNoise)
    refuse("the states' noise and errors are found for at most ", kMostStatesForNoise,
           " states, since the cost grows as nx^6, and this model has ", nx, "; ",
           d.psid && d.psid->nx() <= kMostStatesForNoise
               ? text("ask the plain model inside it, model.psid, which has ", d.psid->nx())
               : "fit with a lower nx");
  if (d.report.n3 > 0 && d.kind == Kind::plain) return without_input_states(d);
  return identify_P(*d.forward_predictor, d.forward.Cz, *d.sums);
}

}  // namespace

const ErrorCovariance& error_covariance(const ModelData& d) {
  KeptErrorCovariance& kept = *d.kept_P;
  if (const std::lock_guard lock(kept.mutex); kept.value) return *kept.value;
  ErrorCovariance found = solve_for(d);
  const Index nx = found.P.rows();
  found.Kf = to_matrix(
      scatter(filter_gain(*d.forward_predictor, found.P), range(0, nx), nx, d.channels, d.y_mean.cols()));
  const std::lock_guard lock(kept.mutex);
  if (!kept.value) kept.value = std::move(found);
  return *kept.value;
}

Mat filter_gain(const Predictor& p, const Mat& P) {
  return mul(P, p.information_matrix.topRows(p.ny).transpose());
}

Noise noise(const Model& model) {
  const StateSpace& s = model.data().forward;
  const auto& [P, rank, Kf] = error_covariance(model.data());
  if (model.data().kind == Kind::given) return {to_matrix(P), s.Q, s.R, s.S, Kf, rank};
  const Mat Q = P - sandwich(s.A, P) + sandwich(s.K, s.Se);
  const Mat R = to_mat(s.Se) - sandwich(s.Cy, P);
  const Mat S = mul(s.K, s.Se) - mul(s.A, P, In(s.Cy).t());
  return {to_matrix(P), to_matrix(Q), to_matrix(R), to_matrix(S), Kf, rank};
}

const StateSpace& Model::forward() const {
  const ModelData& d = *data_;
  if (!d.sums || d.forward.A.rows() > kMostStatesForNoise) return d.forward;
  KeptErrorCovariance& kept = *d.kept_P;
  if (const std::lock_guard lock(kept.mutex); kept.forward) return *kept.forward;
  StateSpace s = d.forward;
  try {
    const Noise found = noise(*this);
    std::tie(s.Q, s.R, s.S) = std::tie(found.Q, found.R, found.S);
  } catch (const NumericalError&) {
    // y does not tell the states apart, as noise() would say. The other matrices hold all the same.
  }
  const std::lock_guard lock(kept.mutex);
  if (!kept.forward) kept.forward = std::move(s);
  return *kept.forward;
}

StochasticModel to_stochastic(const Model& model) {
  const StateSpace& s = model.data().forward;
  const Noise found = noise(model);
  // z's own noise is what the state's error leaves of the predictor's residual.
  const Mat residual = sums_of(model.data(), "to_stochastic").rr;
  const Mat Rz = residual - sandwich(s.Cz, found.P);
  const Matrix of_z = Rz.size() ? to_matrix(gram(covariance_root(Rz, residual.diagonal()))) : Matrix();
  return StochasticModel({s.A, s.Cy, s.Cz, found.Q, found.R, found.S, of_z, {}, {}, s.B, s.Dy, s.Dz});
}

const Matrix* identified_Kf(const ModelData& d) {
  if (d.Kf_refusal.empty()) return &d.Kf;
  const Index nx = d.forward.A.rows();
  if (!d.sums || d.sums->filter_horizon > 1 || nx > std::min(d.z_mean.cols(), kMostStatesForNoise))
    return nullptr;
  const ErrorCovariance& found = error_covariance(d);
  return found.rank == nx ? &found.Kf : nullptr;
}

}  // namespace psidx
