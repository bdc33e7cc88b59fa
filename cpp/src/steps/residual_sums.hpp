// The windows' products with what a read-out leaves of z, with no further pass.
//
// Within a window that starts at t, a read-out is linear in the window's samples c and in x[t]. So beyond the
// lagged sums it needs only C(b), the sum over windows of x[t] c[t + b]'. Shifting each run of windows by one
// sample, as in lagged_sums.hpp, gives those from the last of them:
//
//   C(b) = F C(b + 1) + [K, B - K Dy] G(0, b + 1) - sum over runs of (x[tail] tail[b]' - x[head] head[b]')
#pragma once

#include "steps/hankel.hpp"
#include "steps/readouts.hpp"

namespace psidx {

struct StateLags {
  Mat last;   // C(window - 1)
  Mat edges;  // that sum over runs, for each b side by side
};

/// H(rows)' H(entries) / windows, where the entries are of z, and z is replaced by z less the estimate.
[[nodiscard]] Mat residual_products(const LaggedSums& sums, const StateLags& state_lags,
                                    const SteadyLoop& loop, const Readout& estimate, const Indices& rows,
                                    const Indices& entries);

}  // namespace psidx
