// Whether u was computed from y, by a test of Granger's kind on the lagged sums.
//
// In a closed loop, y's past predicts u beyond what u's own past does. In an open loop it can too, a little,
// since y remembers u from before the window. But the older samples of y tell most of that, whereas a
// controller acts on the latest. So the window's last u is regressed on
//
//   [u's past; the older half of y's past; the newer half]
//
// and the newer half must add more than chance would, and more than twice what the older half adds.
#pragma once

#include "steps/hankel.hpp"

namespace psidx {

/// `deviations` are the standard deviations of [y, u]. With too few windows to tell, it is false.
[[nodiscard]] bool shows_feedback(const LaggedSums& sums, const WindowShape& shape, const Vec& deviations);

/// Whether y[k] is all but a multiple of u[k], as under proportional control with no reference. y's past then
/// holds nothing that u's does not, so the test above is blind.
[[nodiscard]] bool y_mirrors_u(const LaggedSums& sums, const WindowShape& shape, const Vec& deviations);

}  // namespace psidx
