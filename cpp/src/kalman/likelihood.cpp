#include "kalman/likelihood.hpp"

#include <cmath>

#include "base/errors.hpp"
#include "linalg/triangular.hpp"

namespace psidx {

InnovationDensity::InnovationDensity(const Mat& Cy, const Mat& Se)
    : e_(Cy.rows()),
      w_(Cy.rows()),
      g_(Cy.rows() + Cy.cols()),
      system_((Cy.rows() + Cy.cols()) * 2 * (Cy.rows() + Cy.cols() + 1)),
      scales_(Cy.rows() + Cy.cols()),
      pivots_(scales_.size()),
      on_missing_(Cy.cols(), Cy.rows()) {
  const Index ny = Se.rows();
  Mat factor = beside(Se, Mat(Mat::Identity(ny, ny)));
  if (!cholesky(factor))
    fail_numerically("the innovations' covariance is singular, so they have no likelihood");
  log_det_ = 2 * factor.diagonal().array().log().sum();
  precision_ = gram(factor.rightCols(ny));
  G_ = mul(precision_, Cy);
  J_ = mul(Cy.transpose(), G_);
  missing_.reserve(ny);
}

InnovationDensity::Terms InnovationDensity::of_sample(const double* innovation, const Mat* P,
                                                      bool as_before) {
  const kernels::Table& kernel = kernels::active();
  const Index ny = e_.size();
  missing_.clear();
  for (Index j = 0; j < ny; ++j) {
    e_[j] = std::isnan(innovation[j]) ? 0 : innovation[j];
    if (std::isnan(innovation[j])) missing_.push_back(j);
  }
  const Index m = size_of(missing_);
  if (m == ny) return {};
  kernel.dots(precision_.data(), ny, ny, ny, e_.data(), w_.data());
  Terms terms{ny - m, e_.dot(w_), log_det_};

  const Index nx = P ? J_.rows() : 0;
  const Index n = m + nx;
  for (Index i = 0; i < m; ++i) g_[i] = w_[missing_[i]];
  g_.segment(m, nx).setZero();
  kernel.combine(G_.data(), G_.cols(), ny, nx, 1, e_.data(), g_.data() + m);
  if (!as_before || solved_for_ != n + 1) solve(P, as_before);
  const Eigen::Map<Mat> system(system_.data(), n, n + solved_for_);
  for (Index i = 0; i < n; ++i)
    terms.square -= g_[i] * (as_before ? system.row(i).tail(n).dot(g_.head(n)) : system(i, n));
  terms.log_det += solved_log_det_;
  terms.square = std::max(terms.square, 0.0);
  return terms;
}

void InnovationDensity::solve(const Mat* P, bool any) {
  const Index m = size_of(missing_);
  const Index nx = P ? J_.rows() : 0;
  const Index n = m + nx;
  solved_for_ = any ? n + 1 : 1;
  Eigen::Map<Mat> system(system_.data(), n, n + solved_for_);
  if (any) system.rightCols(n).setIdentity();
  for (Index i = 0; i < m; ++i) {
    for (Index j = 0; j < m; ++j) system(i, j) = precision_(missing_[i], missing_[j]);
    system.row(i).segment(m, nx) = G_.row(missing_[i]).head(nx);
    system(i, n) = g_[i];
    on_missing_.col(i) = G_.row(missing_[i]);
    scales_[i] = std::sqrt(system(i, i));
  }
  if (P) {
    const auto shown = P->topLeftCorner(nx, nx);
    small_product(system.block(m, 0, nx, m), shown, on_missing_.leftCols(m));
    small_product(system.block(m, m, nx, nx), shown, J_);
    if (any) system.bottomRightCorner(nx, nx) = shown;
    for (Index i = 0; i < nx; ++i) {
      system(m + i, m + i) += 1;
      system(m + i, n) = shown.row(i).dot(g_.segment(m, nx));
      scales_[m + i] = std::sqrt(std::abs(shown(i, i)));
    }
  }
  eliminate(system.data(), n, system.cols(), scales_.data(), pivots_.data());
  solved_log_det_ = pivots_.head(n).array().abs().log().sum();
}

InnovationDensity::Terms InnovationDensity::of_steady(In innovations) const {
  return {innovations.rows * innovations.cols, gram(innovations).cwiseProduct(precision_).sum(),
          double(innovations.rows) * log_det_};
}

void form_innovation(const System& system, const double* s, const Vec& x, double* e) {
  const Index ny = system.ny();
  const Eigen::Map<const Vec> u(s + ny, system.nu());
  kernels::active().dots(system.Cy.data(), system.nx(), ny, system.nx(), x.data(), e);
  for (Index j = 0; j < ny; ++j) e[j] = s[j] - e[j] - (u.size() ? system.Dy.row(j).dot(u) : 0);
}

}  // namespace psidx
