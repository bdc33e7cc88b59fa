// The steps of a hidden Markov model. A belief has a row of kBeliefLanes values for each cell, and each lane
// is a model of its own. For variant.cpp alone.
#pragma once

#include "kernels/vector.hpp"

namespace psidx::kernels {
namespace {

constexpr int kLaneWidth = kWidth < kBeliefLanes ? kWidth : kBeliefLanes;

/// A row of a belief, in as few vectors as hold it.
struct BeliefRow {
  static constexpr int kParts = kBeliefLanes / kLaneWidth;

  PSIDX_INLINE void add(double weight, const double* row) {
    PSIDX_UNROLL for (int p = 0; p < kParts; ++p) parts[p] =
        parts[p] + weight * load<kLaneWidth>(row + p * kLaneWidth);
  }
  PSIDX_INLINE void add(const BeliefRow& other) {
    PSIDX_UNROLL for (int p = 0; p < kParts; ++p) parts[p] = parts[p] + other.parts[p];
  }
  PSIDX_INLINE void write(double* row) const {
    PSIDX_UNROLL for (int p = 0; p < kParts; ++p) store(row + p * kLaneWidth, parts[p]);
  }

  Pack<kLaneWidth> parts[kParts] = {};
};

/// Eight sums at a time hide the latency.
template <int Rows>
PSIDX_INLINE void expect_rows(const double* values, const double* belief, Index cells, double* out) {
  constexpr int kSums = 8 / Rows;
  BeliefRow sums[Rows][kSums];
  Index i = 0;
  for (; i + kSums <= cells; i += kSums) PSIDX_UNROLL for (int k = 0; k < kSums; ++k) {
      PSIDX_UNROLL for (int r = 0; r < Rows; ++r) sums[r][k].add(values[r * cells + i + k],
                                                                 belief + (i + k) * kBeliefLanes);
    }
  PSIDX_UNROLL for (int r = 0; r < Rows; ++r) {
    for (Index j = i; j < cells; ++j) sums[r][0].add(values[r * cells + j], belief + j * kBeliefLanes);
    PSIDX_UNROLL for (int k = 1; k < kSums; ++k) sums[r][0].add(sums[r][k]);
    sums[r][0].write(out + r * kBeliefLanes);
  }
}

void expect(const double* values, Index rows, const double* belief, Index cells, double* out) {
  Index r = 0;
  for (; r + 4 <= rows; r += 4) expect_rows<4>(values + r * cells, belief, cells, out + r * kBeliefLanes);
  for (; r + 2 <= rows; r += 2) expect_rows<2>(values + r * cells, belief, cells, out + r * kBeliefLanes);
  if (r < rows) expect_rows<1>(values + r * cells, belief, cells, out + r * kBeliefLanes);
}

void spread(const Moves& moves, const double* belief, double* out) {
  double jumping[kBeliefLanes];
  expect(moves.leaving, 1, belief, moves.cells, jumping);
  const int* source = moves.sources;
  const double* weight = moves.weights;
  for (Index k = 0; k < moves.cells; ++k) {
    const Index cell = moves.order[k];
    BeliefRow even, odd;
    even.add(moves.arriving[cell], jumping);
    for (int pair = 0; pair < moves.pairs[k]; ++pair, source += 2, weight += 2) {
      even.add(weight[0], belief + source[0]);
      odd.add(weight[1], belief + source[1]);
    }
    even.add(odd);
    even.write(out + cell * kBeliefLanes);
  }
}

void weigh(const double* a, const double* b, Index cells, double* out) {
  for (int lane = 0; lane < kBeliefLanes; lane += kLaneWidth) {
    const Index end = cells * kBeliefLanes;
    Pack<kLaneWidth> sums[4] = {};
    const auto product = [&](Index at, Pack<kLaneWidth>& sum) {
      const Pack<kLaneWidth> value = load<kLaneWidth>(a + at) * load<kLaneWidth>(b + at);
      store(out + at, value);
      sum = sum + value;
    };
    Index at = lane;
    for (; at + 3 * kBeliefLanes < end; at += 4 * kBeliefLanes)
      PSIDX_UNROLL for (int k = 0; k < 4; ++k) product(at + k * kBeliefLanes, sums[k]);
    for (; at < end; at += kBeliefLanes) product(at, sums[0]);
    double scales[kLaneWidth];
    store(scales, sums[0] + sums[1] + sums[2] + sums[3]);
    for (double& scale : scales) scale = 1 / scale;
    for (at = lane; at < end; at += kBeliefLanes)
      store(out + at, load<kLaneWidth>(scales) * load<kLaneWidth>(out + at));
  }
}

template <int W>
PSIDX_INLINE void temper_cells(const double* log, double top, double* out) {
  constexpr double kLeastLog = -25, kLeast = 1.3887943864964021e-11;  // and its exponential
  double ones[W];
  for (double& one : ones) one = 1;
  const Pack<W> one = load<W>(ones);
  // The exponential of a 64th, by its series, to the 64th power. A NaN counts as the least.
  Pack<W> x = (1.0 / 64) * (load<W>(log) - top * one);
  x = (1.0 / 64) * where_less(kLeastLog * one, x, x, kLeastLog * one);
  const Pack<W> x2 = x * x, x4 = x2 * x2;
  Pack<W> value = (one + x) + x2 * (0.5 * one + (1.0 / 6) * x) +
                  x4 * (((1.0 / 24) * one + (1.0 / 120) * x) + x2 * ((1.0 / 720) * one + (1.0 / 5040) * x));
  PSIDX_UNROLL for (int k = 0; k < 6; ++k) value = value * value;
  PSIDX_UNROLL for (int lane = kBeliefLanes - 1; lane >= 0; --lane) {
    value = where_less(kLeast * one, value, value, kLeast * one);
    double parts[W];
    store(parts, value);
    PSIDX_UNROLL for (int i = 0; i < W; ++i) out[i * kBeliefLanes + lane] = parts[i];
    value = value * value;
    value = value * value;
  }
}

Index greatest(const double* values, Index count) {
  Index best = 0, i = 0;
  if (count >= 2 * kWidth) {
    double places[2][kWidth], steps[kWidth];
    for (int k = 0; k < 2 * kWidth; ++k) places[k / kWidth][k % kWidth] = k;
    for (double& step : steps) step = 2 * kWidth;
    Wide tops[] = {load(values), load(values + kWidth)}, now[] = {load(places[0]), load(places[1])},
         at[] = {now[0], now[1]};
    for (i = 2 * kWidth; i + 2 * kWidth <= count; i += 2 * kWidth) PSIDX_UNROLL for (int v = 0; v < 2; ++v) {
        const Wide next = load(values + i + v * kWidth);
        now[v] = now[v] + load(steps);
        at[v] = where_less(tops[v], next, now[v], at[v]);
        tops[v] = where_less(tops[v], next, next, tops[v]);
      }
    for (int k = 0; k < 2 * kWidth; ++k)
      if (const auto own = Index(at[k / kWidth][k % kWidth]);
          values[own] > values[best] || (values[own] == values[best] && own < best))
        best = own;
  }
  for (; i < count; ++i) best = values[i] > values[best] ? i : best;
  return best;
}

void temper(const double* log, Index cells, double* out) {
  const double top = log[greatest(log, cells)];
  Index i = 0;
  for (; i + kWidth <= cells; i += kWidth) temper_cells<kWidth>(log + i, top, out + i * kBeliefLanes);
  for (; i < cells; ++i) temper_cells<1>(log + i, top, out + i * kBeliefLanes);
}

}  // namespace
}  // namespace psidx::kernels
