// The regressions that read z out of a model's states.
#pragma once

#include "fit/screen.hpp"

namespace psidx {

/// A regression pass's sums, as a few rows with the same Gram matrix as all the samples. Any linear function
/// of the features is the same function of these rows, so every regression is ordinary least squares on them.
class Features {
 public:
  /// `moments` gives the Gram matrix of the samples if the pass left it out.
  Features(const Pass& pass, Summary summary, const Moments& moments);

  [[nodiscard]] In states(Index first, Index count) const { return rows_.middleCols(first, count); }
  [[nodiscard]] In samples() const { return rows_.middleCols(states_, ny_ + nu_); }
  /// u and z, `lead` samples later.
  [[nodiscard]] In u(Index lead = 0) const { return rows_.middleCols(later(lead), nu_); }
  [[nodiscard]] In z(Index lead = 0) const { return rows_.middleCols(later(lead) + nu_, nz_); }
  [[nodiscard]] In ones() const { return rows_.rightCols(1); }
  [[nodiscard]] double count() const { return rows_.rightCols(1).squaredNorm(); }
  /// The mean products of some states.
  [[nodiscard]] Mat covariance(Index first, Index width) const {
    return gram(states(first, width)) / count();
  }
  /// Of the model whose states begin at `first`.
  [[nodiscard]] Mat innovations(const Recursion& model, Index first) const;
  /// What is left of a unit regressor, below which these rows cannot tell it from dependent.
  [[nodiscard]] double tolerance() const { return tolerance_; }

  /// Makes the features from `first` on seem to carry noise of this covariance, which acts as a ridge.
  void add_noise(Index first, const Mat& covariance);

  /// By column of z, for the estimate that leaves this residual.
  [[nodiscard]] Vec r2(const Mat& residual) const;

 private:
  [[nodiscard]] Index later(Index lead) const { return states_ + ny_ + lead * (nu_ + nz_); }

  Index states_, ny_, nu_, nz_;
  double tolerance_;
  Vec z_weights_;  // empty unless holes in z were made up for
  Mat rows_;
};

struct FilterReadout {
  Mat Cz, Dz, CzKf;

  /// The filter's whole coefficient on x, with the innovation's share.
  [[nodiscard]] Mat on_state(const Recursion& model) const { return Cz - mul(CzKf, model.Cy); }
};

/// What Cz and Dz leave of `target`, for the model whose states begin at `first`.
[[nodiscard]] Mat predict_residual(const Features& features, const FilterReadout& readout, Index first,
                                   In target);

/// What CzKf then leaves.
[[nodiscard]] Mat filter_residual(const Features& features, const Recursion& model,
                                  const FilterReadout& readout, Index first, In target);

/// Regresses `target` on the predicted state and the input, and what is left on the innovation, at rank nx.
/// `weights` are those of z's channels in the reduced-rank step.
/// `given`, unless empty, stands in for the first regression's coefficients.
[[nodiscard]] FilterReadout regress_filter(const Features& features, const Recursion& model, Index first,
                                           In target, const Vec& weights, const Mat& given = {});

/// Refits CzKf from `leads` + 1 samples of z, and returns Gamma Kf, with Gamma = [Cz; Cz A; ..].
[[nodiscard]] Mat regress_leads(const Features& features, const Recursion& model,
                                const FilterReadout& readout, Index leads, const Vec& weights);

struct FilterGain {
  Mat Kf;
  std::string refusal;
};

/// Kf from Gamma Kf, where Gamma's least singular value stands well above its sampling error and the result
/// agrees with K. The features must have a sample of z for each block row of Gamma.
[[nodiscard]] FilterGain solve_filter_gain(const Features& features, const Recursion& model,
                                           const FilterReadout& readout, const Mat& gamma_kf,
                                           const Report& report);

struct SmootherReadout {
  Mat M, W;  // W on [1, y, u, states]
  Mat residual;
};

/// The two steps of the fused smoother; the second only if `fuse`.
[[nodiscard]] SmootherReadout regress_smoother(const Features& features, const Recursion& model,
                                               const Mat& residual, bool fuse);

}  // namespace psidx
