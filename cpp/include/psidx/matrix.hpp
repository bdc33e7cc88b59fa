// The two matrix types of the public API. Eigen's own are kept out of it, because their alignment depends
// on compiler flags; psidx/eigen.hpp converts both ways.
#pragma once

#include <cstddef>
#include <vector>

#if defined(_WIN32) && defined(PSIDX_BUILDING)
#define PSIDX_API __declspec(dllexport)
#elif defined(_WIN32)
#define PSIDX_API __declspec(dllimport)
#else
#define PSIDX_API __attribute__((visibility("default")))
#endif

namespace psidx {

using Index = std::ptrdiff_t;

/// A read-only matrix in someone else's memory. Strides count elements.
struct View {
  const double* data = nullptr;
  Index rows = 0, cols = 0;
  Index row_stride = 0, col_stride = 1;

  View() = default;
  /// Contiguous, a row after another.
  View(const double* first, Index row_count, Index col_count)
      : View(first, row_count, col_count, col_count, 1) {}
  View(const double* first, Index row_count, Index col_count, Index row_step, Index col_step)
      : data(first), rows(row_count), cols(col_count), row_stride(row_step), col_stride(col_step) {}

  [[nodiscard]] double operator()(Index i, Index j) const { return data[i * row_stride + j * col_stride]; }
  [[nodiscard]] bool empty() const { return rows == 0 || cols == 0; }
  /// Rows `begin` to `end`, less the last.
  [[nodiscard]] View slice(Index begin, Index end) const {
    return {empty() ? data : data + begin * row_stride, end - begin, cols, row_stride, col_stride};
  }
};

/// An owning row-major matrix, zero when made.
class Matrix {
 public:
  Matrix() = default;
  Matrix(Index rows, Index cols) : rows_(rows), cols_(cols), values_(static_cast<std::size_t>(rows * cols)) {}
  explicit Matrix(View source) : Matrix(source.rows, source.cols) {
    for (Index i = 0; i < rows_; ++i)
      for (Index j = 0; j < cols_; ++j) (*this)(i, j) = source(i, j);
  }

  [[nodiscard]] Index rows() const { return rows_; }
  [[nodiscard]] Index cols() const { return cols_; }
  [[nodiscard]] bool empty() const { return values_.empty(); }
  [[nodiscard]] double* data() { return values_.data(); }
  [[nodiscard]] const double* data() const { return values_.data(); }
  double& operator()(Index i, Index j) { return data()[i * cols_ + j]; }
  [[nodiscard]] double operator()(Index i, Index j) const { return data()[i * cols_ + j]; }
  [[nodiscard]] View view() const { return {data(), rows_, cols_}; }
  operator View() const { return view(); }

 private:
  Index rows_ = 0, cols_ = 0;
  std::vector<double> values_;
};

}  // namespace psidx
