// Header-only adapters to and from Eigen, compiled with the caller's own flags and copy of Eigen.
#pragma once

#include <Eigen/Core>

#include "psidx/matrix.hpp"

namespace psidx {

/// A view of a matrix, block or transpose of doubles. It must not outlive `m`'s storage.
template <class Derived>
[[nodiscard]] View view(const Eigen::DenseBase<Derived>& m) {
  const Derived& d = m.derived();
  return {d.data(), d.rows(), d.cols(), d.rowStride(), d.colStride()};
}

using EigenView = Eigen::Map<const Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>,
                             Eigen::Unaligned, Eigen::Stride<Eigen::Dynamic, Eigen::Dynamic>>;

/// An Eigen expression on the same memory.
[[nodiscard]] inline EigenView as_eigen(View v) {
  return {v.data, v.rows, v.cols, Eigen::Stride<Eigen::Dynamic, Eigen::Dynamic>(v.row_stride, v.col_stride)};
}

}  // namespace psidx
