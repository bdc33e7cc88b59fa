#include "steps/rrr.hpp"

#include "linalg/leading.hpp"

namespace psidx {

Mat reduced_rank(In source, In target, Index rank, double tolerance) {
  const Mat full = least_squares(source, target, tolerance);
  if (rank >= std::min({source.rows, source.cols, target.cols})) return full;
  const Mat fitted = mul(source, full);
  const Mat directions = leading_svd(fitted.transpose(), rank).u;
  return mul(full, directions, directions.transpose());
}

}  // namespace psidx
