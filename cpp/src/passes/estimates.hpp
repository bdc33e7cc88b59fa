// The request that decodes: it runs a model's recursions, and applies one linear read-out.
#pragma once

#include "cells/chain.hpp"
#include "passes/runner.hpp"
#include "passes/score.hpp"

namespace psidx {

/// Nonlinear models of saved formats 3 and 4 end in a correction that depends on the linear estimate alone:
///
///   z = estimate + [1, tanh((estimate - centre) slopes + shifts)] weights
struct StaticMap {
  Vec centre, shifts;
  Mat slopes;
  Mat weights;  // empty if there is no map

  explicit operator bool() const { return weights.size() > 0; }
  [[nodiscard]] Index features() const { return 1 + shifts.size(); }

  /// Corrects estimates in place, without allocating. `scratch` has at least features() columns, and as many
  /// rows as are taken at a time.
  void apply(Out estimates, Mat& scratch) const;
};

/// What a decoder estimates.
enum class Target { z, y, states };

struct EstimateSums {
  ScoreSums scores;
  ScoreSums steady = ScoreSums();  // of the rows that have some y, and are not among a trial's first

  bool complete = true;  // no missing value of y was met

  void merge(const EstimateSums& other);
  void scale(double times);
  auto fields() { return std::tie(scores, steady, complete); }
};

/// Of rows that each hold an estimate at every lag up to `lag`: for rows `begin` to `end`, the latest there
/// is.
[[nodiscard]] Mat latest_estimates(In all, Index lag, Index begin, Index end);

/// The reading is of y and u. The estimates go to the sink, if there is one.
struct EstimatesRequest : Request {
  using Result = EstimateSums;
  using Request::Request;

  Readout readout;
  /// The read-out gives z(k | k), z(k - 1 | k) and so on to this lag, of which the sink gets the latest
  /// estimate.
  Index lag = 0;
  CellDecoder cells;  // blended with the read-out
  StaticMap map;      // applied last
  Target target = Target::z;
  bool scored = false;  // against the target
  CleaningPtr truth_cleaning;
  /// Unless this is negative, the steady rows are scored too, from this row or a trial's middle on.
  Index settling = -1;

  [[nodiscard]] const char* stage() const override { return scored ? "scores" : "estimates"; }
  [[nodiscard]] Index outputs() const override { return readout.constant.size() / (lag + 1); }
  [[nodiscard]] std::optional<Influence> influence(double forgotten) const override {
    if (map || cells || lag > 0) return std::nullopt;
    return influence_of(recursions, forgotten, std::max<Index>(0, settling));
  }
  [[nodiscard]] WorkerPtr worker(const Assignment& assignment) const override;
  auto fields() { return std::tie(readout, lag, cells, map, target, scored, truth_cleaning, settling); }
};

}  // namespace psidx
