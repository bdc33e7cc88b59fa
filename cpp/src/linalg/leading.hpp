#pragma once

#include <functional>

#include "linalg/decompose.hpp"

namespace psidx {

/// The `count` leading left singular vectors and values of a, each vector with its largest entry positive.
///
/// Golub-Kahan-Lanczos bidiagonalisation with full reorthogonalisation: a'a is never formed, so small
/// values keep their accuracy. It runs until every residual is at rounding level and no greater value can
/// have been left out, as a copy of a repeated one may be; at worst to the full size.
///
/// `count` is at most the lesser of a's sizes. Up to `spare` more values follow, as a guide to the spectrum:
/// they are good to about four digits, and may skip a repeat.
/// @throws NumericalError if a is not finite.
[[nodiscard]] Svd leading_svd(In a, Index count, Index spare = 0);

/// A matrix that is known only by its products.
struct LinearMap {
  Index rows, cols;
  std::function<Mat(In)> times, transposed_times;
};

[[nodiscard]] Svd leading_svd(const LinearMap& a, Index count, Index spare = 0);

}  // namespace psidx
