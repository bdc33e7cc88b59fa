// What a recording's gaps cost: counts of the windows and rows that they leave.
#pragma once

#include "passes/reading.hpp"

namespace psidx {

struct Coverage {
  Index whole_windows = 0, whole_rows = 0;  // with no value missing
  /// The rest count what Reading::use_holes would make usable.
  Index windows = 0, rows = 0;
  Index rows_with_z = 0;  // that have all of z
  Vec measured;           // values in those rows, by column
  Mat z_by_lag;           // (window, nz): the windows that have each value of z

  void merge(const Coverage& other);
};

struct CoveragePass {
  using Result = Coverage;
  static constexpr const char* kStage = "gaps";

  Reading reading;

  [[nodiscard]] double result_size() const { return double(reading.width()); }
};

}  // namespace psidx
