// A stable system in modal form: A is block diagonal, with two poles in each block.
//
//   [ s  d ]
//   [ 1  a ]     has the poles m +- sqrt(d + (a - s)^2 / 4),   m = (s + a) / 2
//
// Its last column alone can move them anywhere, and turn two real poles into a complex pair. With an odd
// number of poles the last block has s = d = 0, and its first state stays at zero.
#pragma once

#include "linalg/dense.hpp"

namespace psidx {

///   x[k+1] = A x[k] + B u[k]        output[k] = C x[k] + D direct[k]
///
/// `direct` is u, and any other regressors that the output has.
struct ModalSystem {
  Mat A, B, C, D;
  bool odd = false;

  /// With the idle one, and so even.
  [[nodiscard]] Index states() const { return A.rows(); }
  [[nodiscard]] Index nu() const { return B.cols(); }
  /// All but the idle one.
  [[nodiscard]] Indices live_states() const;
};

/// The same response, but that a pole outside the unit circle is reflected into it, and none is left beyond
/// `radius`. `sizes` are the states' standard deviations.
[[nodiscard]] ModalSystem modal_form(In A, In B, In C, In D, const Vec& sizes, double radius);

}  // namespace psidx
