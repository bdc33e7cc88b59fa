#pragma once

#include <utility>

#include "linalg/triangular.hpp"

namespace psidx {

/// The R factor of rows that arrive one at a time. They are held, and taken in by a QR update for each batch.
class IncrementalQr {
 public:
  IncrementalQr(Index pivots, Index columns)
      : factor_(Mat::Zero(pivots, columns)),
        rows_(columns > kWideFactor ? 2 * kQrUpdateRows : kQrUpdateRows, columns) {}

  /// Where to write the next row.
  double* next() {
    if (held_ == rows_.rows()) flush();
    return &rows_(held_++, 0);
  }

  Mat finish() {
    flush();
    return std::move(factor_);
  }

 private:
  void flush() { qr_update(factor_, rows_.topRows(std::exchange(held_, 0))); }

  Mat factor_, rows_;
  Index held_ = 0;
};

}  // namespace psidx
