#include "passes/filled_holes.hpp"

#include <climits>
#include <cmath>

namespace psidx {

bool FilledHoles::fill(const Piece& piece, const Slice& trial, Out samples,
                       const std::function<void()>& smooth) {
  const std::array<Index, 5> key{trial.trial, trial.begin, trial.end, piece.lo, piece.hi};
  std::unique_lock lock(mutex_);
  const auto found = kept_.find(key);
  const std::vector<Hole>* kept = found == kept_.end() ? nullptr : &found->second;
  const bool keeps = room_ > 0 && samples.rows <= INT_MAX;
  lock.unlock();
  if (kept) {
    for (const Hole& hole : *kept) samples.row(hole.row)[hole.column] = hole.value;
    return false;
  }

  std::vector<Hole> holes;
  for (int row = 0; keeps && row < samples.rows; ++row)
    for (int column = 0; column < samples.cols; ++column)
      if (std::isnan(samples.row(row)[column])) holes.push_back({row, column, 0});
  smooth();
  if (!keeps) return true;
  for (Hole& hole : holes) hole.value = samples.row(hole.row)[hole.column];
  holes.shrink_to_fit();
  lock.lock();
  room_ -= size_of(holes) + 8;  // with the map's own entry
  kept_.emplace(key, std::move(holes));
  return true;
}

}  // namespace psidx
