#include <Eigen/SVD>

#include "base/errors.hpp"
#include "linalg/decompose.hpp"

namespace psidx {

Svd left_svd(In a) {
  if (a.empty()) return {Mat(a.rows, 0), Vec(0)};
  const Eigen::BDCSVD<Eigen::MatrixXd> svd(Eigen::MatrixXd(to_mat(a)), Eigen::ComputeThinU);
  if (svd.info() == Eigen::InvalidInput)
    fail_numerically("a singular value decomposition met a value that is not finite; rescale the input");
  if (svd.info() != Eigen::Success) fail_numerically("a singular value decomposition did not converge");
  return {svd.matrixU(), svd.singularValues()};
}

}  // namespace psidx
