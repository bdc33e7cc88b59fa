#pragma once

#include <utility>

#include "linalg/triangular.hpp"

namespace psidx {

/// A triangular factor that takes rows one at a time.
class IncrementalQr {
 public:
  IncrementalQr(Index pivots, Index columns)
      : factor_(Mat::Zero(pivots, columns)), rows_(columns > 700 ? 512 : 256, columns) {}

  /// Where to write the next row.
  double* next() {
    if (held_ == rows_.rows()) fold();
    return &rows_(held_++, 0);
  }

  Mat finish() {
    fold();
    return std::move(factor_);
  }

 private:
  void fold() { qr_update(factor_, rows_.topRows(std::exchange(held_, 0))); }

  Mat factor_, rows_;
  Index held_ = 0;
};

}  // namespace psidx
