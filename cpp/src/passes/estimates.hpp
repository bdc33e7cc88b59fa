// The request that decodes: it runs a model's recursions, and applies one linear read-out.
#pragma once

#include "passes/runner.hpp"
#include "passes/score.hpp"

namespace psidx {

/// A correction of a linear estimate that depends on that estimate alone, and so has no memory:
///
///   z = estimate + [1, tanh((estimate - centre) slopes + shifts)] weights
struct StaticMap {
  Vec centre, shifts;
  Mat slopes;
  Mat weights;  // empty if there is no map

  explicit operator bool() const { return weights.size() > 0; }
  [[nodiscard]] Index features() const { return 1 + shifts.size(); }

  /// Writes a row of features for each row of estimates. It does not allocate.
  void expand(In estimates, Out out) const;
  /// Corrects estimates in place. `scratch` has at least features() columns, and as many rows as are taken at
  /// a time.
  void apply(Out estimates, Mat& scratch) const;
};

/// What a decoder estimates.
enum class Target { z, y, states };

struct EstimateSums {
  ScoreSums scores;
  ScoreSums steady = ScoreSums();  // of the rows that have some y, and are not among a trial's first
  Mat map_gram = {};  // of [a static map's features of the estimate, z - estimate], over the rows that have z
  bool complete = true;  // no missing value of y was met

  void merge(const EstimateSums& other);
  void scale(double times);
  auto fields() { return std::tie(scores, steady, map_gram, complete); }
};

/// The reading is of y and u. The estimates go to the sink, if there is one.
struct EstimatesRequest : Request {
  using Result = EstimateSums;
  using Request::Request;

  Readout readout;
  StaticMap map;  // applied last, if there is one
  Target target = Target::z;
  bool scored = false;  // against the target
  CleaningPtr truth_cleaning;
  /// Unless this is negative, the steady rows are scored too, from this row or a trial's middle on.
  Index settling = -1;
  /// Unless these are empty, the channels of z for which this map is to be learned.
  Indices map_channels;
  StaticMap map_features;

  [[nodiscard]] const char* stage() const override { return scored ? "scores" : "estimates"; }
  [[nodiscard]] Index outputs() const override { return readout.constant.size(); }
  [[nodiscard]] std::optional<Influence> influence(double forgotten) const override {
    if (map || !map_channels.empty()) return std::nullopt;
    return influence_of(recursions, forgotten, std::max<Index>(0, settling));
  }
  [[nodiscard]] WorkerPtr worker(const Assignment& assignment) const override;
  auto fields() {
    return std::tie(readout, map, target, scored, truth_cleaning, settling, map_channels, map_features);
  }
};

}  // namespace psidx
