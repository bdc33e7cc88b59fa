// Three routes to the same fixed-interval smoother. All hold for S not zero and with missing cells.
#include "stochastic/smoothers.hpp"

#include "base/errors.hpp"
#include "base/interrupt.hpp"
#include "linalg/triangular.hpp"

namespace psidx::stochastic {
namespace {

/// A matrix is inverted only if every variable keeps this share of its variance: six digits then remain.
constexpr double kInvertible = 1e-10;
/// The most by which later samples may shrink a standard deviation. It is squared, so four digits remain.
constexpr double kMostInformative = 1e6;

/// The adjoint form, which inverts nothing but Se. Its d is lambda:
///
///   lambda[k-1] = F' lambda[k] + Cy' Se^-1 e[k],   x[k|N] = x[k|k] + P F' lambda[k]
///
/// For the covariance, lambda[k-1] is split into N (x[k] - x[k|k-1]) and a part due to later noise, of
/// covariance O. Then P[k|N] = (I - P N) P (I - P N)' + P O P, a sum of squares unlike the usual P - P N P.
class Innovation : public Smoother {
 public:
  using Smoother::Smoother;

 private:
  void prepare(const Step& step) override {
    const Mat F = step.Ft.transpose();
    on_later_ = F;
    on_e_ = step.Wt;
    to_x_ = mul(F, step.P);
    to_eps_ = eps_cross(step);
    if (!covariances_) return convergence_.finish();
    const Mat NF = mul(N_, F);
    const Mat before = N_;
    later_ = joint_root(Mat(mul(f_.v_root, step.Wt) + mul(step.noise, NF)), mul(later_, F));
    N_ = mul(f_.Ct, step.Wt) + mul(step.Ft, NF);
    symmetrize(N_);
    smoothed_ = gram(above(Mat(step.root - mul(step.root, N_, step.P)), mul(later_, step.P)));
    convergence_.record(before, N_, N_.diagonal());
  }

  Mat N_ = Mat::Zero(s_.nx(), s_.nx());
  Mat later_ = N_;  // a square-root factor of O
};

/// Rauch, Tung and Striebel (1965). Its d is x[k+1|N] - x[k+1|k]:
///
///   x[k|N] = x[k|k] + L (x[k+1|N] - x[k+1|k]),   L = P F' P[k+1|k]^-1
///
/// P F' is the decorrelated model's P[k|k] (A - S R^-1 Cy)', without the inverse of R.
class RauchTungStriebel : public Smoother {
 public:
  using Smoother::Smoother;

 private:
  void prepare(const Step& step) override {
    if (!(step.next_root.diagonal().cwiseAbs2().array() > kInvertible * step.size.array()).all())
      fail_numerically(
          "the RTS smoother needs the inverse of P[k+1|k], which is singular or nearly so for this model and "
          "P0; use the innovation smoother, which gives the same estimate without it");
    const Mat carried = mul(step.root, step.Ft);
    Mat whitened = beside(carried.transpose(), eps_cross(step));
    solve_upper_transposed(step.next_root, whitened);
    Mat gains = beside(mul(whitened.leftCols(s_.nx()), step.root), whitened.rightCols(s_.nz()));
    solve_upper(step.next_root, gains);
    on_later_ = to_x_ = gains.leftCols(s_.nx());  // L'
    on_e_ = step.Kft;
    to_eps_ = gains.rightCols(s_.nz());
    if (!covariances_) return convergence_.finish();

    // P[k|N] = cov(x[k] | x[k+1], y up to k) + L P[k+1|N] L'
    if (root_.size() == 0) root_ = step.next_root;
    const Mat before = gram(root_);
    root_ =
        joint_root(Mat(f_.filtered_root(step) - mul(above(carried, step.noise), to_x_)), mul(root_, to_x_));
    smoothed_ = gram(root_);
    convergence_.record(before, smoothed_, smoothed_.diagonal());
  }

  Mat root_;  // of P[k|N]
};

/// Fraser and Potter (1969): an information filter (b, B) runs backward on the decorrelated model, and
///
///   P[k|N] = (P[k|k]^-1 + B)^-1,   x[k|N] = x[k|k] + P[k|N] (b - B x[k|k])
///
/// The information is held as a measurement c = V x + unit noise, with B = V'V and b = V'c. Then neither Q
/// nor P[k|k] is inverted, and a B of wide range, as an unstable decorrelated model gives, keeps its digits.
/// Its d is c - V x[k+1|k], from which the known part of x[k+1], B u + S R^-1 y, drops out.
class TwoFilter : public Smoother {
 public:
  using Smoother::Smoother;

 private:
  /// The model with w replaced by w - S R^-1 v, on the channels present.
  void decorrelate(const Indices& present) {
    present_ = present;
    const Index count = size_of(present);
    Mat factor = beside(pick(s_.R, present, present), pick_rows(identity(s_.ny()), present));
    if (!cholesky(factor, kInvertible))
      fail_numerically(
          "the two-filter smoother needs the inverse of R, which is singular or nearly so; use the "
          "innovation smoother, which gives the same estimate without it");
    const Mat whiten = factor.middleCols(count, s_.ny());
    const Mat regression = mul(whiten.transpose(), mul(whiten, s_.S.transpose()));  // R^-1 S'
    seen_ = beside(beside(mul(whiten, s_.Cy), zeros(count, s_.nx())), whiten);
    A_ = s_.A - mul(regression.transpose(), s_.Cy);
    noise_ = joint_root(Mat(f_.w_root - mul(f_.v_root, regression)), Mat(0, s_.nx()));
  }

  /// The W with W'W = (I + V U'U V')^-1, which whitens c when x is uncertain by U'U.
  [[nodiscard]] Mat whitener(const Mat& V, const Mat& root) const {
    const Mat VU_t = mul(root, V.transpose());
    if (!(VU_t.cwiseAbs().maxCoeff() < kMostInformative))
      fail_numerically(
          "the two-filter smoother's information matrix is too large: later samples fix part of the state "
          "almost exactly; use the innovation smoother, which gives the same estimate without it");
    Mat W = identity(s_.nx());
    solve_upper_transposed(joint_root(W, VU_t), W);
    return W;
  }

  void prepare(const Step& step) override {
    const Index nx = s_.nx();
    if (A_.size() == 0 || step.present != present_) decorrelate(step.present);
    const Mat later = updated_;
    const Mat W = whitener(later, step.next_root);
    to_eps_ = mul(W.transpose(), mul(mul(W, later), eps_cross(step)));

    // The step back gives V, and c - V x[k|k] = back d. Then comes the update with y[k], whose further
    // columns record what it does to d and e.
    const Mat back = whitener(later, noise_);
    const Mat V = mul(back, later, A_);
    Mat factor = Mat::Zero(nx, 2 * nx + s_.ny());
    Mat rows = above(beside(beside(V, back), mul(V, step.Kft.transpose())), seen_);
    qr_update(factor, rows);
    updated_ = factor.leftCols(nx);
    on_later_ = factor.middleCols(nx, nx).transpose();
    on_e_ = factor.rightCols(s_.ny()).transpose();

    // With x = x[k|k] + U'a, a solves the least-squares problem [I; V U'] a = [0; c - V x[k|k]].
    Mat root = joint_root(f_.filtered_root(step), Mat(0, nx));
    factor = beside(identity(nx), Mat(Mat::Zero(nx, nx)));
    qr_update_copy(factor, beside(mul(V, root.transpose()), back));
    solve_upper_transposed(factor.leftCols(nx), root);
    smoothed_ = gram(root);
    to_x_ = mul(factor.rightCols(nx).transpose(), root);

    // c is expressed in V's rows, so V itself must converge, and not only B = V'V.
    const Vec size = updated_.colwise().squaredNorm();
    convergence_.record(Mat::Zero(nx, nx), scaled(Mat(updated_ - later), size.cwiseSqrt(), {}), size);
  }

  Indices present_;
  Mat A_, noise_, seen_;                       // seen_ is R^-1/2 [Cy 0 I]
  Mat updated_ = Mat::Zero(s_.nx(), s_.nx());  // V for x[k], from y[k] on
};

}  // namespace

void Smoother::correct(FilteredSegment& segment, Out P) {
  Row earlier = d_;
  for (Index k = size_of(segment.steps) - 1; k >= 0; --k) {
    if (segment.steps[k] != last_) {
      last_ = segment.steps[k];
      convergence_ = {};
    }
    if (!convergence_.reached()) {
      checkpoint();
      prepare(*last_);
    }
    if (covariances_) std::copy_n(smoothed_.data(), P.cols, P.row(k));
    add_row_product(&segment.x(k, 0), d_.data(), to_x_);
    add_row_product(Out(segment.eps).row(k), d_.data(), to_eps_);
    earlier.setZero();
    add_row_product(earlier.data(), d_.data(), on_later_);
    add_row_product(earlier.data(), &segment.e(k, 0), on_e_);
    d_.swap(earlier);
  }
}

std::unique_ptr<Smoother> make_smoother(StochasticModel::Estimator method, const Filter& filter,
                                        bool covariances) {
  using Estimator = StochasticModel::Estimator;
  if (method == Estimator::predict || method == Estimator::filter) return nullptr;
  if (method == Estimator::rts) return std::make_unique<RauchTungStriebel>(filter, covariances);
  if (method == Estimator::two_filter) return std::make_unique<TwoFilter>(filter, covariances);
  return std::make_unique<Innovation>(filter, covariances);
}

}  // namespace psidx::stochastic
