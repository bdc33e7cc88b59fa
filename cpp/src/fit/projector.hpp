// From the windows' sums to the projections, by Cholesky where that is accurate and by QR where it is not.
#pragma once

#include "fit/screen.hpp"

namespace psidx {

/// The ridge for a lagged past of deficient rank.
constexpr double kRankRidge = 1e-6;

struct Factored {
  Projection projection;
  bool qr = false;
  bool deficient = false;  // in rank, so that kRankRidge was used
  double ridge = 0, condition = 0;
  std::string reason;
  std::vector<std::string> warnings;
};

class Projector {
 public:
  /// `pass` is the one that gave the moments, and `filled` the summed covariance of the cells that it filled.
  /// The first two arguments must outlive this.
  Projector(const Screened& screened, const Runner& runner, const FitOptions& options, Pass pass,
            Moments moments, const Mat& filled = {});

  [[nodiscard]] Factored forward(double ridge);
  /// The same route, for the same reason, with another ridge.
  [[nodiscard]] Factored with_ridge(const Factored& forward, double ridge);
  /// The same route and ridge on the windows reversed, without z.
  [[nodiscard]] Factored backward(const Factored& forward);
  /// The coordinates of z's future, from moments that hold its products with y and u.
  [[nodiscard]] Mat z_coordinates(const Mat& factor, const Moments& moments, bool reversed) const;
  /// The coordinates of z at the present sample, with the dependent channels that its future leaves out.
  [[nodiscard]] Mat z_now(const Mat& factor) const;

  /// By column of the pass: how far the constant parts of y and z lie from its centre, by generalised least
  /// squares on the windows' mean. Without noise that is exact, however few the cycles.
  [[nodiscard]] Vec offsets(const Mat& factor) const;

  /// Of the lagged inputs, against their count if it is full.
  [[nodiscard]] Index input_rank() const;
  [[nodiscard]] const Moments& moments() const { return moments_; }
  [[nodiscard]] const Pass& pass() const { return pass_; }

 private:
  [[nodiscard]] Indices entries(bool reversed) const;
  [[nodiscard]] Indices z_entries(bool reversed) const;
  [[nodiscard]] Vec penalties(const Vec& diagonal, double ridge, bool reversed) const;
  [[nodiscard]] Factored factor(bool reversed, double ridge, bool qr);
  [[nodiscard]] bool by_cholesky(bool reversed, Factored& out) const;
  void by_qr(bool reversed, Factored& out);
  void run_triangle();

  const Screened& screened_;
  const Runner& runner_;
  const WindowShape shape_;
  Factorization wanted_;
  Index nx_;
  bool both_directions_;
  Pass pass_;
  Moments moments_;
  Mat filled_;  // covariance added to each sample of y
  Mat triangle_;
};

}  // namespace psidx
