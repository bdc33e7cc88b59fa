// Choosing the orders by cross-validation.
#pragma once

#include "psidx/decode.hpp"
#include "psidx/fit.hpp"

namespace psidx {

struct Candidate {
  Index nx = 0;
  std::optional<Index> n1;
  Index horizon = 0;
  double ridge = 0;
};

struct SelectOptions {
  /// The grid is the product of these. An empty list is chosen from the data's size.
  std::vector<Index> nx;
  std::vector<std::optional<Index>> n1;
  std::vector<Index> horizon;
  std::vector<double> ridge;
  Index folds = 5;
  /// What is scored. Where there is no filter to score, that gives way: to predict_y without z or if
  /// `simulated`, and otherwise to predict with more `steps`.
  Decoder decoder = Decoder::filter;
  /// Take the simplest candidate whose mean score is within one standard error of the best.
  bool one_standard_error = false;
  /// Every other option of the fits.
  FitOptions fit;
  /// For predict and predict_y: how many samples ahead; or from u alone, with each fold starting at x = 0.
  /// Without z, a decoder or more steps, a fit for simulation is scored by simulation.
  Index steps = 1;
  bool simulated = false;
};

struct Selection {
  struct Scored {
    Candidate candidate;
    std::vector<double> scores;  // by fold: the held-out R2, averaged over channels
    Index n1_used = 0;           // on the last training set
  };
  struct Skipped {
    Candidate candidate;
    std::string reason;
  };
  Candidate best;
  Model model;  // the best, refitted on all the data
  std::vector<Scored> scored;
  std::vector<Skipped> skipped;
};

/// With at least as many trials as folds, a fold is a run of whole trials; otherwise a contiguous block.
/// A candidate's score on a fold is that of psidx::fit on the other folds, taken as separate trials.
/// @throws std::invalid_argument if no candidate can be fitted.
[[nodiscard]] PSIDX_API Selection select(const Signal& y, const Signal& z, const SelectOptions& options = {},
                                         const Signal& u = {});

}  // namespace psidx
