// Many forward models of one training set.
#pragma once

#include "fit/dynamics.hpp"

namespace psidx {

/// The first steps of fit/fit.cpp. Successive models may differ in nx, n1 and ridge only. They share the
/// lagged sums, one filling of y's holes and, while the ridge stays the same, the projection and its singular
/// vectors; so ask for the largest order first.
class Sweep {
 public:
  /// `systems` is about how many models each ridge will have.
  Sweep(Survey survey, Index systems) : survey_(std::move(survey)), systems_(systems) {}

  [[nodiscard]] Forward identify(const Training& training);

 private:
  void project_for_ridge(const Training& training);

  std::optional<Survey> survey_;  // until the sums are made of it
  Index systems_;
  Shared<Hankel> hankel_;
  double ridge_ = 0;
  Shared<Projected> past_;
  std::optional<Identifier> identifier_;
};

}  // namespace psidx
