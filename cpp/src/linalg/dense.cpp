#include "linalg/dense.hpp"

#include <cmath>
#include <numeric>

#include "base/errors.hpp"
#include "base/machine.hpp"

namespace psidx {
namespace {

/// A smaller product does not repay packing a left factor whose entries lie far apart.
constexpr double kFlopsForPacking = 4e5;

/// out += alpha a x, for an `a` with contiguous rows or columns.
void add_applied(double* out, In a, const double* x, double alpha) {
  const auto rows = [&](Index begin, Index end) {
    const kernels::Table& kernel = kernels::active();
    if (a.col_stride != 1)
      return kernel.combine(a.data + begin, a.col_stride, a.cols, end - begin, alpha, x, out + begin);
    constexpr Index kBatch = 64;
    for (double dots[kBatch]; begin < end; begin += kBatch) {
      const Index count = std::min(kBatch, end - begin);
      kernel.dots(a.data + begin * a.row_stride, a.row_stride, count, a.cols, x, dots);
      for (Index i = 0; i < count; ++i) out[begin + i] += alpha * dots[i];
    }
  };
  const double flops = kFlopsPerEntry * double(a.rows) * double(a.cols);
  if (flops < 2 * kFlopsPerThread) return rows(0, a.rows);
  share_out(a.rows, flops, rows);
}

void product(Out c, In a, In b, double alpha, bool accumulate) {
  if (c.rows == 0 || c.cols == 0) return;
  const bool by_vector = b.cols == 1 && b.row_stride == 1 && c.stride == 1 && a.cols > 32 &&
                         (a.col_stride == 1 || a.row_stride == 1);
  // A few columns do not repay packing a large transposed matrix. c' = b' a' reads it along its rows.
  const bool by_transpose =
      b.cols <= 8 && a.row_stride == 1 && a.col_stride > 1 && a.rows >= 128 && a.cols >= 128;
  if (!accumulate && (a.cols == 0 || by_vector || by_transpose)) as_block(c).setZero();
  if (a.cols == 0) return;
  if (by_vector) return add_applied(c.data, a, b.data, alpha);
  if (by_transpose) return void(as_block(c) += alpha * mul(b.t(), a.t()).transpose());
  if (b.col_stride != 1 && b.cols > 1) return product(c, a, to_mat(b), alpha, accumulate);

  const double flops = 2 * double(a.rows) * double(a.cols) * double(b.cols);
  const auto part = [&](Index top, Index bottom, Index left, Index right) {
    double* scratch = nullptr;
    if (a.col_stride > 32 && flops > kFlopsForPacking) {
      thread_local Vec panel(kernels::kPanelRows * kernels::kPanelDepth);
      scratch = panel.data();
    }
    double* out = c.row(top) + left;
    kernels::active().gemm({a.cols, alpha, a.data + top * a.row_stride, a.row_stride, a.col_stride,
                            b.data + left, b.row_stride, accumulate ? out : nullptr, c.stride, out, c.stride},
                           bottom - top, right - left, scratch);
  };
  // Threads share out the longer side.
  const double cost = std::max(flops, kFlopsPerEntry * double(a.cols) * double(std::max(c.rows, c.cols)));
  if (cost < 2 * kFlopsPerThread)
    part(0, c.rows, 0, c.cols);
  else if (c.rows > c.cols)
    share_out(c.rows, cost, [&](Index top, Index bottom) { part(top, bottom, 0, c.cols); });
  else
    share_out(c.cols, cost, [&](Index left, Index right) { part(0, c.rows, left, right); });
}

/// Squares of this size keep a transposing copy within the cache.
constexpr Index kBand = 16;

void copy(In a, Out out) {
  for (Index top = 0; top < a.rows && a.cols > 0; top += kBand) {
    const Index end = std::min(top + kBand, a.rows);
    if (a.col_stride == 1)
      for (Index i = top; i < end; ++i)
        std::copy_n(a.data + i * a.row_stride, a.cols, out.data + i * out.stride);
    else
      for (Index left = 0; left < a.cols; left += kBand)
        for (Index i = top; i < end; ++i)
          for (Index j = left; j < std::min(left + kBand, a.cols); ++j)
            out.data[i * out.stride + j] = a(i, j);
  }
}

}  // namespace

void assign_product(Out c, In a, In b, double alpha) { product(c, a, b, alpha, false); }

void add_product(Out c, In a, In b, double alpha) { product(c, a, b, alpha, true); }

void add_upper_product(Out c, In a, In b, double alpha) {
  // Wider bands run faster, but compute more entries below the diagonal.
  const Index band = c.rows > 400 ? 96 : c.rows > 100 ? 24 : 12;
  for (Index i = 0; i < c.rows; i += band) {
    const Index end = std::min(i + band, c.rows);
    add_product(c.slice(i, end).columns(i, c.cols), a.t().slice(i, end), b.columns(i, b.cols), alpha);
  }
}

Mat mul(In a, In b) {
  Mat c = allocated(a.rows, b.cols);
  assign_product(c, a, b);
  return c;
}

Mat mul(In a, In b, In c) { return mul(mul(a, b), c); }

Mat sandwich(In a, In b) {
  Mat c = mul(a, b, a.t());
  symmetrize(c);
  return c;
}

Mat gram(In a) {
  if (a.col_stride != 1 && a.cols > 1) return gram(to_mat(a));
  Mat c = zeros(a.cols, a.cols);
  add_upper_product(c, a, a);
  mirror_upper(c);
  return c;
}

Vec apply(In a, const Vec& x) {
  Vec out = Vec::Zero(a.rows);
  if (a.empty()) return out;
  if (a.col_stride != 1 && a.row_stride != 1) return apply(to_mat(a), x);
  add_applied(out.data(), a, x.data(), 1);
  return out;
}

Mat power(Mat a, Index exponent) {
  Mat out = Mat::Identity(a.rows(), a.rows());
  for (; exponent > 0; exponent /= 2) {
    if (exponent % 2) out = mul(out, a);
    if (exponent > 1) a = mul(a, a);
  }
  return out;
}

void symmetrize(Mat& a) {
  for (Index i = 0; i < a.rows(); ++i)
    for (Index j = 0; j < i; ++j) a(i, j) = a(j, i) = (a(i, j) + a(j, i)) / 2;
}

void mirror_upper(Mat& a) {
  for (Index top = 0; top < a.rows(); top += kBand) {
    const Index rows = std::min(kBand, a.rows() - top);
    copy(a.block(0, top, top, rows).transpose(), a.block(top, 0, rows, top));
    for (Index i = top; i < top + rows; ++i)
      for (Index j = top; j < i; ++j) a(i, j) = a(j, i);
  }
}

Mat to_mat(In a) {
  Mat out = allocated(a.rows, a.cols);
  copy(a, out);
  return out;
}

Mat pick(In a, const Indices& rows, const Indices& cols) {
  Mat out = allocated(size_of(rows), size_of(cols));
  for (Index i = 0; i < out.rows(); ++i)
    for (Index j = 0; j < out.cols(); ++j) out(i, j) = a(rows[i], cols[j]);
  return out;
}

Mat pick_rows(In a, const Indices& rows) { return pick(a, rows, range(0, a.cols)); }

Mat pick_cols(In a, const Indices& cols) { return pick(a, range(0, a.rows), cols); }

Mat scatter(In part, const Indices& rows, Index row_count, const Indices& cols, Index col_count) {
  Mat whole = Mat::Zero(row_count, col_count);
  for (Index i = 0; i < part.rows; ++i)
    for (Index j = 0; j < part.cols; ++j) whole(rows[i], cols[j]) = part(i, j);
  return whole;
}

Indices range(Index begin, Index end) {
  Indices out(static_cast<std::size_t>(end - begin));
  std::iota(out.begin(), out.end(), begin);
  return out;
}

Mat beside(In left, In right) {
  Mat out = allocated(left.rows, left.cols + right.cols);
  if (!left.empty()) copy(left, out.leftCols(left.cols));
  if (!right.empty()) copy(right, out.rightCols(right.cols));
  return out;
}

Mat above(In top, In bottom) {
  Mat out = allocated(top.rows + bottom.rows, top.cols);
  if (!top.empty()) copy(top, out.topRows(top.rows));
  if (!bottom.empty()) copy(bottom, out.bottomRows(bottom.rows));
  return out;
}

Mat block_diagonal(In first, In second) {
  return above(beside(first, zeros(first.rows, second.cols)), beside(zeros(second.rows, first.cols), second));
}

Mat identity(Index n) { return Mat::Identity(n, n); }

Mat allocated(Index rows, Index cols) {
  Mat out(rows, cols);
  prefer_huge_pages(out.data(), out.size());
  return out;
}

Mat zeros(Index rows, Index cols) {
  Mat out = allocated(rows, cols);
  out.setZero();
  return out;
}

// By doubling, since a loop over rows of one or two values is slow.
void fill_rows(Out out, const Vec& row) {
  if (out.rows > 0) std::copy_n(row.data(), out.cols, out.data);
  for (Index done = 1; done < out.rows; done *= 2)
    std::copy_n(out.data, std::min(done, out.rows - done) * out.cols, out.row(done));
}

double mean_of_known(const Vec& values) {
  return values.array().isNaN().select(0, values).sum() / double((!values.array().isNaN()).count());
}

double median(Vec values) {
  std::sort(values.begin(), values.end());
  return (values[(values.size() - 1) / 2] + values[values.size() / 2]) / 2;
}

Mat scaled(In a, const Vec& rows, const Vec& cols) {
  Mat out = to_mat(a);
  for (Index i = 0; i < out.rows(); ++i) {
    if (rows.size()) out.row(i) *= rows[i];
    if (cols.size()) out.row(i).array() *= cols.transpose().array();
  }
  return out;
}

Vec inverse_roots(const Vec& v) {
  return v.unaryExpr([](double value) { return value > 0 ? 1 / std::sqrt(value) : 1.0; });
}

void require_matrix(const char* name, View a, Index rows, Index cols) {
  if (rows < 0) rows = a.rows;
  if (cols < 0) cols = a.cols;
  if (a.rows != rows || a.cols != cols)
    refuse(name, " has shape (", a.rows, ", ", a.cols, "), but must have shape (", rows, ", ", cols, ")");
  for (Index i = 0; i < rows; ++i)
    for (Index j = 0; j < cols; ++j)
      if (!std::isfinite(a(i, j)))
        refuse(name, " is ", a(i, j), " at row ", i, ", column ", j, "; every value must be finite");
}

}  // namespace psidx
