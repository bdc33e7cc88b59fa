// The fit, written once as a sequence of passes with a small dense problem between each two:
//
//   means, gaps -> moments of (y, u, z) -> forward A, Cy, K -> sums for Cz, CzKf
//     -> moments of (y, u, residual) -> backward A, Cy, K -> sums for the backward and fused read-outs
#pragma once

#include "fit/forward.hpp"

namespace psidx {

/// How much of a model is wanted. A search over orders needs no more than it scores.
enum class Extent { causal, smoother, reported };

/// Fits one recording. Successive fits may differ in nx, n1 and ridge only; they share the moments, and while
/// the ridge stays the same, the factorizations and singular vectors. Fit the largest order first.
class Fitter {
 public:
  /// The recording gives only shapes and names: the runner reads it. It must outlive this.
  Fitter(const Recording& recording, Runner runner) : recording_(recording), runner_(std::move(runner)) {}

  [[nodiscard]] Model fit(const FitOptions& options, Extent extent = Extent::reported);

 private:
  const Recording& recording_;
  Runner runner_;
  std::optional<Screened> screened_;
  std::shared_ptr<Projector> projector_;
  std::shared_ptr<Basis> basis_;
};

}  // namespace psidx
