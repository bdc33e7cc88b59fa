// Products for the loops that must neither allocate nor start threads.
#pragma once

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

}  // namespace psidx
