// The core's own matrix types, and products through the vector kernels. Eigen is compiled for the baseline
// CPU only, so write mul(a, b) and not a * b.
#pragma once

#include <Eigen/Core>
#include <vector>

#include "psidx/eigen.hpp"

namespace psidx {

using Mat = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
using Vec = Eigen::VectorXd;
using Indices = std::vector<Index>;

/// Any stored matrix, block or transpose as a View, so that functions need not be templates.
struct In : View {
  In(View v) : View(v) {}
  In(const Matrix& m) : View(m.view()) {}
  template <class Derived>
  In(const Eigen::DenseBase<Derived>& m) : View(view(m)) {}
  [[nodiscard]] In t() const { return View(data, cols, rows, col_stride, row_stride); }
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

}  // namespace psidx
