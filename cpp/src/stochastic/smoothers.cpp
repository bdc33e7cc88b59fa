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

/// The adjoint form, which inverts nothing but Se:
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
    F_ = step.Ft.transpose();
    to_x_ = mul(F_, step.P);
    to_eps_ = eps_cross(step);
    if (!covariances_) return convergence_.finish();
    const Mat NF = mul(N_, F_);
    const Mat before = N_;
    later_ = joint_root(Mat(mul(f_.v_root, step.Wt) + mul(step.noise, NF)), mul(later_, F_));
    N_ = mul(f_.Ct, step.Wt) + mul(step.Ft, NF);
    symmetrize(N_);
    smoothed_ = gram(above(Mat(step.root - mul(step.root, N_, step.P)), mul(later_, step.P)));
    convergence_.record(before, N_, N_.diagonal());
  }

  void apply(const FilteredSegment& segment, Index k, double* x, double* eps) override {
    add_row_product(x, lambda_.data(), to_x_);
    add_row_product(eps, lambda_.data(), to_eps_);
    earlier_.setZero();
    add_row_product(earlier_.data(), lambda_.data(), F_);
    add_row_product(earlier_.data(), &segment.e(k, 0), segment.steps[k]->Wt);
    lambda_.swap(earlier_);
  }

  Mat F_, to_x_, to_eps_;
  Mat N_ = Mat::Zero(s_.nx(), s_.nx());
  Mat later_ = N_;  // a square-root factor of O
  Row lambda_ = Row::Zero(s_.nx());
  Row earlier_ = lambda_;
};

/// Rauch, Tung and Striebel (1965):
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
    Lt_ = gains.leftCols(s_.nx());
    to_eps_ = gains.rightCols(s_.nz());
    if (!covariances_) return convergence_.finish();

    // P[k|N] = cov(x[k] | x[k+1], y up to k) + L P[k+1|N] L'
    if (root_.size() == 0) root_ = step.next_root;
    const Mat before = gram(root_);
    root_ = joint_root(Mat(f_.filtered_root(step) - mul(above(carried, step.noise), Lt_)), mul(root_, Lt_));
    smoothed_ = gram(root_);
    convergence_.record(before, smoothed_, smoothed_.diagonal());
  }

  void apply(const FilteredSegment& segment, Index k, double* x, double* eps) override {
    add_row_product(eps, gap_.data(), to_eps_);
    shift_.setZero();
    add_row_product(shift_.data(), gap_.data(), Lt_);
    Eigen::Map<Row>(x, s_.nx()) += shift_;
    gap_ = shift_ + segment.update.row(k);
  }

  Mat Lt_, to_eps_, root_;
  Row gap_ = Row::Zero(s_.nx());  // x[k+1|N] - x[k+1|k]
  Row shift_ = gap_;              // x[k|N] - x[k|k]
};

/// Fraser and Potter (1969): an information filter (b, B) runs backward on the decorrelated model, and
///
///   P[k|N] = (P[k|k]^-1 + B)^-1,   x[k|N] = x[k|k] + P[k|N] (b - B x[k|k])
///
/// The information is held as a measurement c = V x + unit noise, with B = V'V and b = V'c. Then neither Q
/// nor P[k|k] is inverted, and a B of wide range, as an unstable decorrelated model gives, keeps its digits.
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
    seen_ = beside(mul(whiten, s_.Cy), whiten);
    to_drive_ = mul(whiten.transpose(), mul(whiten, s_.S.transpose()));
    A_ = s_.A - mul(to_drive_.transpose(), s_.Cy);
    noise_ = joint_root(Mat(f_.w_root - mul(f_.v_root, to_drive_)), Mat(0, s_.nx()));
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
    later_t_ = later.transpose();
    to_eps_ = mul(W.transpose(), mul(mul(W, later), eps_cross(step)));

    // The step back, and then the update with y[k]. The further columns record what that does to c and y.
    back_t_ = whitener(later, noise_).transpose();
    const Mat V = mul(back_t_.transpose(), later, A_);
    Vt_ = V.transpose();
    Mat factor = Mat::Zero(nx, 2 * nx + s_.ny());
    Mat rows = Mat::Zero(nx + seen_.rows(), factor.cols());
    rows.topLeftCorner(nx, 2 * nx) = beside(V, identity(nx));
    rows.bottomLeftCorner(seen_.rows(), nx) = seen_.leftCols(nx);
    rows.bottomRightCorner(seen_.rows(), s_.ny()) = seen_.rightCols(s_.ny());
    qr_update(factor, rows);
    updated_ = factor.leftCols(nx);
    c_to_c_ = factor.middleCols(nx, nx).transpose();
    y_to_c_ = factor.rightCols(s_.ny()).transpose();

    // With x = x[k|k] + U'a, a solves the least-squares problem [I; V U'] a = [0; c - V x[k|k]].
    Mat root = joint_root(f_.filtered_root(step), Mat(0, nx));
    factor = beside(identity(nx), Mat(Mat::Zero(nx, nx)));
    qr_update_copy(factor, beside(mul(V, root.transpose()), identity(nx)));
    solve_upper_transposed(factor.leftCols(nx), root);
    smoothed_ = gram(root);
    to_x_ = mul(factor.rightCols(nx).transpose(), root);

    // c is expressed in V's rows, so V itself must converge, and not only B = V'V.
    const Vec size = updated_.colwise().squaredNorm();
    convergence_.record(Mat::Zero(nx, nx), scaled(Mat(updated_ - later), size.cwiseSqrt(), {}), size);
  }

  void apply(const FilteredSegment& segment, Index k, double* x, double* eps) override {
    const double* y = &segment.y(k, 0);
    rest_ = c_;
    add_row_product(rest_.data(), &segment.predicted(k + 1, 0), later_t_, -1);
    add_row_product(eps, rest_.data(), to_eps_);

    // The step back, past the known part of x[k+1]: B u + S R^-1 y.
    drive_ = segment.drive.row(k);
    add_row_product(drive_.data(), y, to_drive_);
    add_row_product(c_.data(), drive_.data(), later_t_, -1);
    rest_.setZero();
    add_row_product(rest_.data(), c_.data(), back_t_);

    c_.setZero();
    add_row_product(c_.data(), rest_.data(), c_to_c_);
    add_row_product(c_.data(), y, y_to_c_);

    add_row_product(rest_.data(), x, Vt_, -1);
    add_row_product(x, rest_.data(), to_x_);
  }

  Indices present_;
  Mat A_, noise_, to_drive_, seen_;  // seen_ is R^-1/2 [Cy I]
  Mat back_t_, c_to_c_, y_to_c_, to_x_, to_eps_;
  Mat Vt_;                                     // V' for x[k], from y after k
  Mat updated_ = Mat::Zero(s_.nx(), s_.nx());  // V for x[k], from y[k] on
  Mat later_t_;                                // V' for x[k+1], from y after k
  Row c_ = Row::Zero(s_.nx());
  Row rest_, drive_;
};

}  // namespace

void Smoother::correct(const FilteredSegment& segment, Index k, double* x, double* eps) {
  if (segment.steps[k] != last_) {
    last_ = segment.steps[k];
    convergence_ = {};
  }
  if (!convergence_.reached()) {
    checkpoint();
    prepare(*last_);
  }
  apply(segment, k, x, eps);
}

std::unique_ptr<Smoother> make_smoother(StochasticModel::Estimator method, const Filter& filter,
                                        bool covariances) {
  using Estimator = StochasticModel::Estimator;
  if (method == Estimator::rts) return std::make_unique<RauchTungStriebel>(filter, covariances);
  if (method == Estimator::two_filter) return std::make_unique<TwoFilter>(filter, covariances);
  return std::make_unique<Innovation>(filter, covariances);
}

}  // namespace psidx::stochastic
