// Learning the chains of cells/chain.hpp. A cell is a cluster of z's paths (z[k - lag], z[k], z[k + lag]),
// and there is a partition into cells for each of a few lags. A chain needs only counts and sums by cell.
#pragma once

#include <map>

#include "cells/chain.hpp"
#include "psid/screen.hpp"

namespace psidx {

constexpr Index kPathLags[] = {1, 4, 16};

/// Of one partition, over the rows whose path is known.
struct CellCounts {
  Vec rows;
  std::map<Index, double> moves;  // by from * cells + to
  Mat y, measured;                // (cells, ns): the sums of [y, u], and how many values they have
  Mat z;                          // (cells, 2 nz): the sums of z and of its square
  Mat yy;                         // upper triangle, with holes at zero

  void merge(const CellCounts& other);
  auto fields() { return std::tie(rows, moves, y, measured, z, yy); }
};

struct CellSums {
  std::vector<CellCounts> partitions;
  std::vector<std::vector<double>> paths;  // by partition, in rows

  void merge(const CellSums& other);
  auto fields() { return std::tie(partitions, paths); }
};

/// With no centres yet, it gives the paths at every `stride`-th row. They are in units of z's deviations.
struct CellsRequest : Request {
  using Result = CellSums;

  CellsRequest() = default;
  CellsRequest(const Runner& run, const Screened& data, const Slices& trials, std::vector<Mat> with = {});

  Vec scales;
  std::vector<Mat> centres;  // by partition, a centre in each row
  Index stride = 1;

  [[nodiscard]] const char* stage() const override { return "cells"; }
  [[nodiscard]] WorkerPtr worker(const Assignment& assignment) const override;
  auto fields() { return std::tie(scales, centres, stride); }
};

struct Partitions {
  /// There are none if too few paths are known.
  Partitions(const Runner& run, const Screened& data, const Slices& trials);

  std::vector<Mat> centres;
  std::vector<Mat> alike;  // how much each cell's samples count for each other's rates
};

/// Of the channels in use, and with the moments of z's. It has no cells if no row was counted.
[[nodiscard]] Chain chain_from(const CellCounts& counts, const Mat& alike, const Screened& data);

}  // namespace psidx
