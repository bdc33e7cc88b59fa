// The block Hankel matrices of past and future.
//
// With horizon i, the window at time k is a row of samples c = [y, u, z], oldest first:
//
//   past    Yp = y[k-i .. k-1]     Up = u[k-i .. k-1]
//   future  Yf = y[k .. k+i-1]     Uf = u[k .. k+i-1]     Zf = z[k .. k+i-1]
//
// Yp+ is Yp with y[k] appended. The Hankel matrices are these rows for every k, and are never stored: a
// matrix is named by its entries, its columns' places in a window, and its products come from the lagged
// sums.
#pragma once

#include <algorithm>

#include "linalg/leading.hpp"
#include "passes/lagged_sums.hpp"

namespace psidx {

struct WindowShape {
  Index ny = 0, nu = 0, nz = 0;
  Index horizon = 0, z_horizon = 0;  // Zf has z_horizon samples
  Indices z_independent;             // the channels of z that are in Zf
  /// (length, nz), or empty. Where z has holes, each of its lags sees its own share of them, and is
  /// multiplied by this to make up for that.
  Mat z_lag_weights = {};

  [[nodiscard]] Index channels() const { return ny + nu + nz; }
  [[nodiscard]] Index length() const { return horizon + std::max(horizon, z_horizon); }
  /// The regressors are [Uf, latest first; Up; Yp+]. In that order, those of the past at k and those of the
  /// past at k + 1 are both contiguous.
  [[nodiscard]] Index regressors() const { return inputs() + (horizon + 1) * ny; }
  [[nodiscard]] Index inputs() const { return length() * nu; }
  [[nodiscard]] Index future_inputs() const { return (length() - horizon) * nu; }

  /// An entry is sample * channels() + channel. Going backward, a window is read from its last sample.
  [[nodiscard]] Indices regressor_entries(Direction direction) const;
  /// The regressors, and then the rest of Yf.
  [[nodiscard]] Indices y_entries(Direction direction) const;
  /// Zf.
  [[nodiscard]] Indices z_entries(Direction direction) const;
  /// z[k], with its dependent channels.
  [[nodiscard]] Indices z_now_entries() const;
  /// Multiplies the columns, which are of these entries of z, by their z_lag_weights.
  [[nodiscard]] Mat made_up_for_holes(Mat columns, const Indices& entries) const;
};

/// H(rows)' H(cols) / windows, where H(entries) is the Hankel matrix with those columns. If `upper`, some of
/// what lies below the diagonal is left at zero.
[[nodiscard]] Mat hankel_products(const LaggedSums& sums, const Indices& rows, const Indices& cols,
                                  bool upper = false);

/// The same without forming it. The sums must outlive it, and have first = 0.
[[nodiscard]] LinearMap hankel_map(const LaggedSums& sums, const Indices& rows, const Indices& cols);

}  // namespace psidx
