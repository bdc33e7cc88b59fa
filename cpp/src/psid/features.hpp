// A model's states and the signals over a whole recording, compressed to a few rows.
//
// The features of sample k are [states, y, u, z, later u and z, 1]. A regression needs only their Gram
// matrix, so any rows with the same Gram matrix can stand in for all the samples: a linear function of the
// features is the same function of these rows, and every regression is ordinary least squares on them.
#pragma once

#include "passes/gram.hpp"

namespace psidx {

class Features {
 public:
  struct Sizes {
    Index states, ny, nu, nz;
  };

  Features() = default;
  /// From their R factor or else their Gram matrix, which keeps half the digits. `z_weights` is empty, unless
  /// z's holes were left at zero and the rest of each channel multiplied by its weight.
  Features(GramSums sums, Sizes sizes, Vec z_weights);

  [[nodiscard]] In states(Index first, Index count) const { return rows_.middleCols(first, count); }
  [[nodiscard]] In y() const { return rows_.middleCols(sizes_.states, sizes_.ny); }
  /// [y, u].
  [[nodiscard]] In samples() const { return rows_.middleCols(sizes_.states, sizes_.ny + sizes_.nu); }
  /// u and z, `lead` samples later.
  [[nodiscard]] In u(Index lead = 0) const { return rows_.middleCols(later(lead), sizes_.nu); }
  [[nodiscard]] In z(Index lead = 0) const { return rows_.middleCols(later(lead) + sizes_.nu, sizes_.nz); }
  [[nodiscard]] In ones() const { return rows_.rightCols(1); }
  /// Of the predictor whose states begin at `first`.
  [[nodiscard]] Mat innovations(const Predictor& predictor, Index first) const;

  /// How many samples the rows stand for.
  [[nodiscard]] double count() const { return rows_.rightCols(1).squaredNorm(); }
  /// The mean products of some features.
  [[nodiscard]] Mat covariance(In columns) const { return gram(columns) / count(); }
  /// By channel of z, for the estimate that leaves this residual.
  [[nodiscard]] Vec r2(const Mat& residual) const;
  /// The share of a regressor below which these rows cannot tell it from one that depends on the others.
  [[nodiscard]] double tolerance() const { return tolerance_; }

  /// Makes the features from `first` on seem to carry noise of this covariance, which acts as a ridge.
  void add_noise(Index first, const Mat& covariance);

 private:
  [[nodiscard]] Index later(Index lead) const {
    return sizes_.states + sizes_.ny + lead * (sizes_.nu + sizes_.nz);
  }

  Mat rows_;
  Sizes sizes_{};
  Vec z_weights_;
  double tolerance_ = 0;
};

/// Of each column.
[[nodiscard]] Vec sums_of_squares(In a);

}  // namespace psidx
