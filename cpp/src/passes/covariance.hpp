// The pass that sums the products of y's channels, each pair over the samples that have both.
#pragma once

#include "passes/reading.hpp"

namespace psidx {

/// Upper triangles.
struct PairSums {
  Mat products, counts;

  void merge(const PairSums& other);
  /// About the reading's centre; zero for a pair that was never measured together.
  [[nodiscard]] Mat covariance() const;
};

struct CovariancePass {
  using Result = PairSums;
  static constexpr const char* kStage = "covariance";

  Reading reading;  // of y alone, with no halo

  [[nodiscard]] double result_size() const { return 2 * double(reading.ny()) * double(reading.ny()); }
};

}  // namespace psidx
