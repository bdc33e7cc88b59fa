// Products for the loops that must neither allocate nor start threads.
#pragma once

#include <cstring>

#include "kernels/kernels.hpp"
#include "linalg/dense.hpp"

namespace psidx {

/// c = alpha a b, or c += that. The rows of b must be contiguous, and a must have columns.
inline void small_product(Out c, In a, In b, double alpha = 1, bool accumulate = false) {
  if (c.rows == 0 || c.cols == 0) return;
  kernels::active().gemm({a.rows, b.cols, a.cols, alpha, a.data, a.row_stride, a.col_stride, b.data,
                          b.row_stride, c.data, c.stride, accumulate},
                         nullptr);
}

/// to = from, for one size. Eigen would store narrower vectors than the kernels then load, which stalls them.
template <class Dense>
void small_copy(Dense& to, const Dense& from) {
  std::memcpy(to.data(), from.data(), sizeof(double) * to.size());
}

}  // namespace psidx
