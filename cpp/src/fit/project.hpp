// From a screened recording to the projections of its futures on its past.
#pragma once

#include "fit/survey.hpp"
#include "steps/projection.hpp"

namespace psidx {

/// A recording's block Hankel matrices, held as lagged sums.
struct Hankel {
  Screened data;
  LaggedSums sums;
  Recursions filling;   // what filled y's holes for these sums, if anything did
  Mat fill_covariance;  // the noise that the filled values lack, averaged over all samples; otherwise empty
  Track filler = {};  // if set, it fills y's holes for the read-outs, in place of each model's own predictor
};

/// Screens the channels, and takes the sums of those in use from the survey. Where it has not got them, as
/// when windows with holes are used, that takes a pass.
[[nodiscard]] Shared<Hankel> sum_lags(const Training& training, Survey survey);

/// The last step of that: it notes the lags of y that never vary.
[[nodiscard]] Shared<Hankel> with_flat_lags(Hankel hankel);

/// The ridge for a past of deficient rank. With 1e-9, pure sinusoids decode badly from x = 0.
constexpr double kRankRidge = 1e-6;
/// The condition of the Gram matrix past which Cholesky leaves under four digits.
constexpr double kCholeskyLimit = 1e12;

/// How a projection was computed.
struct Route {
  bool qr = false;
  std::string reason;
  double ridge = 0;
  double condition = 0;
  bool deficient = false;  // in rank, at the ridge that was asked for
};

struct Projected {
  Shared<Hankel> hankel;
  Projection projection;
  Route route;
  Shared<WindowFactor> windows;  // null unless the QR pass has run
};

/// By Cholesky where that is accurate, and by QR where it is not. `windows`, from an earlier projection of
/// these sums, spares the QR pass. `systems` is about how many will be identified from it.
[[nodiscard]] Shared<Projected> project(const Training& training, Shared<Hankel> hankel,
                                        Shared<WindowFactor> windows = nullptr, Index systems = 1);

/// By the route of `like`, with another ridge and maybe other sums.
[[nodiscard]] Shared<Projected> project_again(const Training& training, const Projected& like,
                                              Shared<Hankel> hankel, double ridge);

/// The same sums, route and ridge with time reversed. It has no coordinates of z, since its target comes
/// later.
[[nodiscard]] Shared<Projected> project_backward(const Training& training, const Projected& forward,
                                                 Index systems = 1);

}  // namespace psidx
