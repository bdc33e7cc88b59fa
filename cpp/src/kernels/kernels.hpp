// The table of hot loops, one per instruction set. This header is compiled under every set's flags, so it
// must hold no inline code. All matrices are row-major, and strides count doubles.
#pragma once

#include <cstddef>

namespace psidx::kernels {

using Index = std::ptrdiff_t;

/// out = alpha A B + in, where `in` may be null. A has k columns and any strides; the others have contiguous
/// rows.
struct Operands {
  Index k;
  double alpha;
  const double* a;
  Index a_row, a_col;
  const double* b;
  Index ldb;
  const double* in;
  Index ldin;
  double* out;
  Index ldout;
};

/// x[t + 1] += x[t] Ft for `count` steps, on `lanes` independent stretches side by side.
struct Recurrence {
  const double* ft;  // (nx, nx)
  Index nx;
  double* x;  // row 0 of lane 0
  Index step, count;
  Index lanes, lane_stride;
  /// If set, (2 lanes, nx): x is only read, the state starts at zero, and ends in the first half.
  double* carry;
};

/// What is left of several blocks after all but the last levels of a transform: `width` rows of each.
struct Remainders {
  const double* const* blocks;
  Index count, added;  // the products of the other blocks are subtracted
  Index at, to_imaginary, channels;
  const Index* tiles;  // the first channel of each one's rows, and of its columns
  Index tile_count;
  const double* roots;  // the first of the width / 2 that split them into values
  double* scratch;      // three vectors for each block and channel, in whole tiles
};

/// Where the truth is not NaN, and with a and b the truth and the estimate less their origins, `sums` gain
/// 1, the squared error, a, a^2, b, b^2 and a b.
struct Comparison {
  const double *truth, *estimate;
  Index ldt, lde, rows, cols;
  const double* origins[2];
  double* sums[7];
};

constexpr int kBeliefLanes = 4;

/// A sparse matrix plus  arriving leaving'. Row order[k] has twice pairs[k] entries, which follow one another
/// in `weights`; `sources` are their columns times kBeliefLanes.
struct Moves {
  Index cells;
  const int *order, *pairs, *sources;
  const double *weights, *leaving, *arriving;
};

constexpr Index kPanelRows = 192, kPanelDepth = 256;

struct Table {
  const char* name;
  Index width;          // doubles in a vector
  Index tile_channels;  // of cross_spectra
  /// The result is (m, n), and ldin is ldout. `scratch` is null or holds kPanelRows * kPanelDepth doubles.
  void (*gemm)(const Operands& operands, Index m, Index n, double* scratch);
  void (*recur)(const Recurrence& recurrence);
  /// out[i] = row i of a . x
  void (*dots)(const double* a, Index lda, Index rows, Index cols, const double* x, double* out);
  /// out += alpha * sum of weights[i] * row i of a
  void (*combine)(const double* a, Index lda, Index rows, Index cols, double alpha, const double* weights,
                  double* out);
  /// row i of a -= weights[i] * x
  void (*deflate)(double* a, Index lda, Index rows, Index cols, const double* weights, const double* x);
  /// See linalg/dense.hpp.
  void (*eliminate)(double* a, Index n, Index cols, const double* scales, double* pivots);
  /// Whether a value is larger in size than its column's limit.
  bool (*any_beyond)(const double* a, Index lda, Index rows, Index cols, const double* limits);
  void (*zero_nans)(double* values, Index count);
  /// dst = src - centre, row by row. Returns whether each of those, times its column's scale, is at most 1 in
  /// size. NaN is not.
  bool (*centre)(const double* src, Index lds, const double* centre, const double* scales, double* dst,
                 Index ldd, Index rows, Index cols);
  /// Updates each column's sum and sum of squares about `origin`, and its least and greatest value.
  void (*describe)(const double* src, Index lds, Index rows, Index cols, const double* origin, double* sum,
                   double* squares, double* least, double* greatest);
  void (*compare)(const Comparison& comparison);
  void (*copy_rows)(const double* src, Index lds, double* dst, Index ldd, Index rows, Index cols);
  /// The n rows of (re, im) are the coefficients of a polynomial, n a power of two from 2 on. They become its
  /// values at the roots of X^n = w^2, in bit-reversed order, where w is root `node`. `roots` has the two
  /// parts of each: root j is the square of root 2 j, and root 2 j + 1 is i times that one. `cols` is a
  /// multiple of `width`.
  void (*fft)(double* re, double* im, Index n, Index cols, const double* roots, Index node);
  /// For each tile, `sums` has a vector for each entry of the cross-spectrum's real part plus its imaginary
  /// part, and then one for each of their difference.
  void (*cross_spectra)(const Remainders& remainders, double* sums);
  /// The first place of the greatest value.
  Index (*greatest)(const double* values, Index count);

  /// The rest take beliefs: kernels/beliefs.hpp. out = values (rows, cells) times the belief
  void (*expect)(const double* values, Index rows, const double* belief, Index cells, double* out);
  /// out = the moves times the belief
  void (*spread)(const Moves& moves, const double* belief, double* out);
  /// out = a * b, with each lane scaled to a sum of 1
  void (*weigh)(const double* a, const double* b, Index cells, double* out);
  /// Lane l is exp(max((log - its greatest value) / 4^l, -25)).
  void (*temper)(const double* log, Index cells, double* out);
};

extern const Table baseline, v3, v4;

/// The table for this CPU.
const Table& active();

}  // namespace psidx::kernels
