// What a tuned model adds to the PSID model inside it.
#pragma once

#include <memory>
#include <string>

#include "steps/kalman_steady.hpp"
#include "steps/static_map.hpp"

namespace psidx {

struct ModelData;

/// The model's own matrices give its predictor and its filter. Its smoother is
///
///   z[k|N] = z_mean + offset + filter_share (PSID's filter) + smoother_share (PSID's smoother) + past +
///   future
///
/// where PSID's estimates are less their mean.
struct Blend {
  double filter_share = 0, smoother_share = 0;
  /// As realise() gives them, for [y's channels in use, u] less their means.
  System past, future;
  Vec offset;
  /// Each decoder's estimate then goes through its map, if it has one.
  StaticMap predict_map, filter_map, smooth_map;

  // Derived by validated(), and not saved: PSID's two predictors, with those two systems beside them.
  std::shared_ptr<const Predictor> forward, backward;

  /// The names of those that have a map.
  [[nodiscard]] std::vector<std::string> mapped_decoders() const;
};

/// Checks the model's blend against it, and derives the predictors.
[[nodiscard]] Blend validated_blend(const ModelData& model);

}  // namespace psidx
