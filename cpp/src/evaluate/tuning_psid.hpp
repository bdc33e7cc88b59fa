// PSID's part in tuning: orders that follow from the data's size, and a fit for each fold.
#pragma once

#include "evaluate/folds.hpp"
#include "fit/decoders.hpp"

namespace psidx {

/// PSID with one set of orders. Every fold's model has the channels and the means of the whole recording, so
/// that its estimates can be set beside the bank's.
struct FoldedPsid {
  Training all;  // with those orders
  Shared<Hankel> hankel;
  std::vector<Training> trainings;  // by fold: the other folds
  std::vector<Fitted> fits;
  std::vector<Model> models;
};

/// The usual orders, and the lagged sums that they were chosen from.
[[nodiscard]] FoldedPsid usual_psid(Training all);

/// Adds the fits. Throws std::invalid_argument if some training set is too small.
[[nodiscard]] FoldedPsid fitted_by_fold(FoldedPsid psid, const Folds& folds);

/// A large set of orders, for sharp resonances, is tried if the data carry it. The set whose filter and
/// smoother have the lower held-out error is returned.
[[nodiscard]] FoldedPsid better_of_large(FoldedPsid usual, const Folds& folds);

}  // namespace psidx
