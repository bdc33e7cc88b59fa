#include <Eigen/SVD>

#include "linalg/decompose.hpp"

namespace psidx {

Svd left_svd(In a) {
  if (a.empty()) return {Mat(a.rows, 0), Vec(0)};
  const Eigen::BDCSVD<Eigen::MatrixXd> svd(Eigen::MatrixXd(to_mat(a)), Eigen::ComputeThinU);
  return {svd.matrixU(), svd.singularValues()};
}

}  // namespace psidx
