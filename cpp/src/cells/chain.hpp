// A hidden Markov model whose states are cells of z's paths. tune/cells.cpp learns it by counting.
//
//   belief[k]  is proportional to  (belief[k-1] T) * exp(power * log likelihood of sample k)
//   T(i, j)    =  moves(i, j) + jump[i] prior[j]
//
// Samples are not independent given the cell, so the likelihood is tempered. Each of the powers 1, 1/4, 1/16
// and 1/64 has a lane of the belief, and no cell's likelihood is under exp(-25) of the best one's.
#pragma once

#include <functional>
#include <tuple>

#include "linalg/dense.hpp"

namespace psidx {

constexpr Index kPowers = kernels::kBeliefLanes;

struct Chain {
  /// The log likelihood of a centred row of [y, u] is  row on_samples + the sum of the rows of `constants`.
  /// Independent channels have a row of constants each. Gaussian ones have one in all, and a precision.
  Mat on_samples, constants, precision;
  Indices from, to;
  Vec moves, jump, prior;
  Mat moments;  // (2 nz, cells): each cell's mean of z, and of its square, about Cells::mean

  [[nodiscard]] Index cells() const { return prior.size(); }
  auto fields() { return std::tie(on_samples, constants, precision, from, to, moves, jump, prior, moments); }
};

/// Only its constructor and ahead() allocate, and so does a smoother.
class ChainFilter {
 public:
  /// (moments, powers): the expectations of some rows of Chain::moments, for a row of the samples.
  using Visit = std::function<void(Index row, const Mat& expected)>;

  /// It keeps the last `history` beliefs. The chain must outlive this.
  ChainFilter(const Chain& of, Index history);

  /// Of this many later samples, given the cell.
  [[nodiscard]] Mat ahead(Mat moments, Index samples);

  /// Takes a row of [y, u], with NaN where y is missing.
  void step(const double* sample);
  /// The expectations `back` samples before the last, given all so far. They are valid until the next call.
  const Mat& expect(In moments, Index back = 0);

  /// Starts a trial, and takes these rows. `after` hears of each.
  void filter(In samples, const std::function<void(Index row)>& after);
  /// The same, and then visits the rows from the last to `first`, given all of them. It keeps one belief for
  /// each `history` rows, and computes the others again.
  void smooth(In samples, In moments, Index first, const Visit& visit);

  /// Nearly the same, with no belief computed twice: a row is given the rest of its history, and at least an
  /// eighth of one.
  void smooth_roughly(In samples, In moments, const std::function<void(Index row)>& after,
                      const Visit& visit);

  const Chain& chain;
  /// Rings, with the next sample at row `steps`, modulo their length.
  Mat beliefs, likelihoods;
  Index steps = 0;

 private:
  /// T or its transpose, with the cells in the order of their counts of sources, which branches can foresee.
  struct Graph {
    Graph(const Indices& from, const Indices& to, const Vec& moves, Index cells);

    std::vector<int> order, pairs, sources;
    std::vector<double> weights;
  };

  void spread(bool forward, const double* belief, double* out) const;
  void take(In samples, Index first_row, const std::function<void(Index)>& after);
  void allow_for_holes(const double* sample, const double* filled, double* log);
  /// Moves `later_` back over the sample at this step.
  void step_back(Index step);
  /// The same over rows `begin` to `end`, each of which it visits first.
  void sweep_back(Index begin, Index end, In moments, const Visit& visit);
  const Mat& expect(In moments, const double* belief);
  [[nodiscard]] double* at(Mat& ring, Index step) const { return &ring(step % ring.rows(), 0); }

  Graph forward_, backward_;
  Vec constant_, start_;
  Mat filled_, logs_, expected_;
  Vec later_, scratch_, system_, offsets_;
  Indices missing_;
};

/// How one decoder uses the chains.
struct CellBlend {
  Mat weights;  // (chains, powers); the linear decoder has what they leave of 1
  /// By channel of z, on held-out data: the mean variance of the blended beliefs, and the mean squared error.
  Vec spread, error;

  explicit operator bool() const { return weights.sum() > 0; }
  /// Adds a chain's share to the blend's sums of moments.
  void add(Index chain, const Mat& expected, double* sums) const;
  /// The standard deviation of a channel's error, from such sums. It rises from the held-out error to z's own
  /// as the beliefs widen.
  [[nodiscard]] double deviation(const double* sums, Index channel, double variance_of_z) const;
  auto fields() { return std::tie(weights, spread, error); }
};

/// What a nonlinear model adds to its linear decoders.
struct Cells {
  std::vector<Chain> chains;
  Vec mean, variance;  // of z
  CellBlend predict, filter, smooth;

  /// Between the filter's and the smoother's, for a sample with this many after it.
  [[nodiscard]] CellBlend at_lag(Index lag) const;
  /// With just the chains that have a part in these weights.
  [[nodiscard]] Cells used_by(const Mat& weights) const;
  auto fields() { return std::tie(chains, mean, variance, predict, filter, smooth); }
};

/// Checks every size and value, since the data may come from a file.
void require_cells(const Cells& cells, Index ns, Index nz);

/// The chains' part of one decoder, for a pass.
struct CellDecoder {
  /// A piece of a long trial starts its beliefs this many rows early, and ends them as late. They forget
  /// within some tens of rows that are measured.
  static constexpr Index kHalo = 2048;
  static constexpr Index kWholeTrial = -(Index{1} << 60);

  Cells cells;
  Index ahead = 0;  // the estimate at k is given the samples up to k - ahead

  explicit operator bool() const { return !cells.chains.empty(); }
  /// By the number of later samples that there are; the last serves for any more.
  [[nodiscard]] std::vector<CellBlend> blends() const;
  auto fields() { return std::tie(cells, ahead); }
};

/// Empty if no chain has a part in it.
[[nodiscard]] CellDecoder cell_decoder(const Cells& cells, Index ahead);

class CellRun {
 public:
  /// The decoder must outlive this.
  CellRun(const CellDecoder& decoder, bool for_errors);

  /// For rows `begin` to `end` of these samples: the errors' standard deviations; or else what the chains add
  /// to the estimates, and in a last column the share that they leave to the linear decoder.
  [[nodiscard]] Mat operator()(In samples, Index begin, Index end);

 private:
  const CellDecoder& decoder_;
  bool for_errors_;
  std::vector<CellBlend> blends_;
  std::vector<ChainFilter> filters_;
  std::vector<Mat> moments_;
};

}  // namespace psidx
