// The core's own matrix types, and products through the vector kernels. Eigen is compiled for the baseline
// CPU only, so write mul(a, b) and not a * b.
#pragma once

#include <Eigen/Core>
#include <cstring>
#include <vector>

#include "kernels/kernels.hpp"
#include "psidx/eigen.hpp"

namespace psidx {

using Mat = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
using Vec = Eigen::VectorXd;
using Indices = std::vector<Index>;

/// The fractions of its multiples spread evenly, and so stand in for random numbers.
constexpr double kGoldenRatio = 0.6180339887;

/// Any stored matrix, block or transpose as a View, so that functions need not be templates.
struct In : View {
  In(View v) : View(v) {}
  In(const Matrix& m) : View(m.view()) {}
  template <class Derived>
  In(const Eigen::DenseBase<Derived>& m) : View(view(m)) {}
  [[nodiscard]] In t() const { return View(data, cols, rows, col_stride, row_stride); }
  [[nodiscard]] In columns(Index begin, Index end) const { return In(t().slice(begin, end)).t(); }
};

/// A writable matrix or block with contiguous rows.
struct Out {
  double* data;
  Index rows, cols, stride;
  Out(double* first, Index row_count, Index col_count, Index row_stride)
      : data(first), rows(row_count), cols(col_count), stride(row_stride) {}
  template <class M, class = decltype(std::declval<M>().rowStride())>
  Out(M&& m) : Out(m.data(), m.rows(), m.cols(), m.rowStride()) {}

  operator In() const { return View(data, rows, cols, stride, 1); }
  [[nodiscard]] Out slice(Index begin, Index end) const {
    return {data + begin * stride, end - begin, cols, stride};
  }
  [[nodiscard]] Out columns(Index begin, Index end) const {
    return {data + begin, rows, end - begin, stride};
  }
  [[nodiscard]] double* row(Index k) const { return data + k * stride; }
};

/// For Eigen's operations on it.
[[nodiscard]] inline auto as_block(Out a) {
  return Eigen::Map<Mat, 0, Eigen::OuterStride<>>(a.data, a.rows, a.cols, Eigen::OuterStride<>(a.stride));
}

/// c = alpha a b. Allocates only if b's rows are not contiguous or the product is large.
void assign_product(Out c, In a, In b, double alpha = 1);
/// c += alpha a b.
void add_product(Out c, In a, In b, double alpha = 1);
/// c += alpha a'b on and above the diagonal, for a product known to be symmetric. Some of the rest is spoilt.
void add_upper_product(Out c, In a, In b, double alpha = 1);

[[nodiscard]] Mat mul(In a, In b);
[[nodiscard]] Mat mul(In a, In b, In c);
/// a b a', exactly symmetric.
[[nodiscard]] Mat sandwich(In a, In b);
/// a'a.
[[nodiscard]] Mat gram(In a);
/// a x.
[[nodiscard]] Vec apply(In a, const Vec& x);
[[nodiscard]] Mat power(Mat a, Index exponent);

/// Averages a with its transpose.
void symmetrize(Mat& a);
/// Copies the upper triangle over the lower.
void mirror_upper(Mat& a);

[[nodiscard]] Mat to_mat(In a);
[[nodiscard]] inline Matrix to_matrix(In a) { return Matrix(a); }
[[nodiscard]] Mat pick(In a, const Indices& rows, const Indices& cols);
[[nodiscard]] Mat pick_rows(In a, const Indices& rows);
[[nodiscard]] Mat pick_cols(In a, const Indices& cols);
/// The reverse of pick: a matrix of this size that is zero but for `part` in these rows and columns.
[[nodiscard]] Mat scatter(In part, const Indices& rows, Index row_count, const Indices& cols,
                          Index col_count);
/// begin, begin + 1, .., end - 1.
[[nodiscard]] Indices range(Index begin, Index end);
[[nodiscard]] Mat beside(In left, In right);
[[nodiscard]] Mat above(In top, In bottom);
[[nodiscard]] Mat block_diagonal(In first, In second);
/// For one that may be large. Its values are not set.
[[nodiscard]] Mat allocated(Index rows, Index cols);
[[nodiscard]] Mat identity(Index n);
[[nodiscard]] Mat zeros(Index rows, Index cols);
/// Sets every row of `out`, which must be contiguous.
void fill_rows(Out out, const Vec& row);
/// Of the values that are not NaN.
[[nodiscard]] double mean_of_known(const Vec& values);
[[nodiscard]] double median(Vec values);
[[nodiscard]] inline Vec as_vec(const std::vector<double>& values) {
  return Vec::Map(values.data(), Index(values.size()));
}
/// diag(rows) a diag(cols); an empty vector stands for ones.
[[nodiscard]] Mat scaled(In a, const Vec& rows, const Vec& cols);
/// 1 / sqrt(v), and 1 where v is not positive: the scales that make a covariance a correlation.
[[nodiscard]] Vec inverse_roots(const Vec& v);

template <class T>
[[nodiscard]] Index size_of(const T& items) {
  return static_cast<Index>(items.size());
}

/// Refuses a matrix of another shape, or with a value that is not finite. A negative size allows any.
void require_matrix(const char* name, View a, Index rows = -1, Index cols = -1);

// The rest is for the loops that must neither allocate nor start threads.

/// c = alpha a b, or c += that. The rows of b must be contiguous, and a must have columns.
inline void small_product(const Out& c, const In& a, const In& b, double alpha = 1, bool accumulate = false) {
  if (c.rows == 0 || c.cols == 0) return;
  kernels::active().gemm({a.cols, alpha, a.data, a.row_stride, a.col_stride, b.data, b.row_stride,
                          accumulate ? c.data : nullptr, c.stride, c.data, c.stride},
                         a.rows, b.cols, nullptr);
}

/// to = from, for one size. Eigen would store narrower vectors than the kernels then load, which stalls them.
template <class Dense>
void small_copy(Dense& to, const Dense& from) {
  std::memcpy(to.data(), from.data(), sizeof(double) * to.size());
}

/// Gauss-Jordan elimination, in place and without allocating. `a` has n contiguous rows of `cols` values; the
/// square system in its first n columns is solved for the others.
///
/// A pivot is the entry that is largest relative to `scales`, or the diagonal one if that is null.
/// `pivots`, unless it is null, is given their values.
inline void eliminate(double* a, Index n, Index cols, const double* scales, double* pivots = nullptr) {
  kernels::active().eliminate(a, n, cols, scales, pivots);
}

}  // namespace psidx
