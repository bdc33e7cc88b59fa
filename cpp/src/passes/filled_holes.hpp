// The values that a smoother gave to y's holes, kept so that later passes need not smooth again.
#pragma once

#include <array>
#include <functional>
#include <map>
#include <mutex>

#include "passes/layout.hpp"

namespace psidx {

/// For one filler, and one choice of channels and their centre. It holds a bounded number of values, and none
/// are sent to other processes. Threads may share it.
class FilledHoles {
 public:
  /// Fills the piece's holes from what is kept, or else by `smooth`. Returns whether that was called.
  bool fill(const Piece& piece, const Slice& trial, Out samples, const std::function<void()>& smooth);
  /// Nothing more is kept.
  void close() { room_ = 0; }

 private:
  struct Hole {
    int row, column;
    double value;
  };

  std::mutex mutex_;
  std::map<std::array<Index, 5>, std::vector<Hole>> kept_;
  Index room_ = Index{1} << 21;  // 32 MB
};

}  // namespace psidx
