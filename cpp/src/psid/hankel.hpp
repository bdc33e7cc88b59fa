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
  bool feedthrough = true;   // u[k] comes before y[k], and so may act on it
  bool about_means = false;  // products are taken about the windows' own means

  [[nodiscard]] Index channels() const { return ny + nu + nz; }
  [[nodiscard]] Index length() const { return horizon + std::max(horizon, z_horizon); }
  /// The regressors are samples of [u, y] in the order of time: up to k or, with inputs, all of the window's.
  [[nodiscard]] Index regressors() const { return (nu > 0 ? length() : horizon + 1) * (ny + nu); }
  /// How many of them are before k + lead, and where y and u at k + lead begin.
  [[nodiscard]] Index past(Index lead = 0) const { return (horizon + lead) * (ny + nu); }
  [[nodiscard]] Index y_column(Index lead) const { return past(lead) + (feedthrough ? nu : 0); }
  [[nodiscard]] Index u_column(Index lead) const { return past(lead) + (feedthrough ? 0 : ny); }

  /// An entry is sample * channels() + channel. Going backward, a window is read from its last sample.
  [[nodiscard]] Indices regressor_entries(Direction direction) const;
  /// The regressors, and then any rest of Yf.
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

/// The same, about the windows' means if the shape says so.
[[nodiscard]] Mat regression_products(const LaggedSums& sums, const WindowShape& shape, const Indices& rows,
                                      const Indices& cols, bool upper = false);
[[nodiscard]] Vec window_means(const LaggedSums& sums, const Indices& entries);

/// hankel_products() without forming it. The sums must outlive it, and have first = 0.
[[nodiscard]] LinearMap hankel_map(const LaggedSums& sums, const Indices& rows, const Indices& cols);

}  // namespace psidx
