// The values that lie far from their channel's mean, and the rest.
#pragma once

#include "passes/reading.hpp"

namespace psidx {

/// By column, about the reading's centre.
struct Outliers {
  Vec count, squares;                                                 // of the values beyond the limit
  Vec largest;                                                        // in size; 0 if there is none
  Indices trial, row;                                                 // where that one is
  Vec bulk_count, bulk_sum, bulk_squares, bulk_least, bulk_greatest;  // of the rest

  explicit Outliers(Index columns = 0);
  void merge(const Outliers& other);
};

struct OutliersPass {
  using Result = Outliers;
  static constexpr const char* kStage = "outliers";

  Reading reading;
  Vec limits;  // by column

  [[nodiscard]] double result_size() const { return 10 * double(reading.width()); }
};

}  // namespace psidx
