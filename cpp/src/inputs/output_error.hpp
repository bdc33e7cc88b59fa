// The output-error method: least squares on the error of a simulation, by damped Gauss-Newton steps.
//
// In modal form a change of B, or of a block's last column, acts as one more input to the
// block: u[k], or the block's own second state. So all derivatives of the states are combinations of
//
//   s[k+1] = A s[k] + [1; 0] v[k]        in each block, for each such input v
//
// A change [b0; b1] of v's column changes the block's states by (b0 I + b1 (A - s I)) s[k]. The features
//
//   [s for each channel of u, s for the second states, x, direct]
//
// therefore hold all that a step needs. C and D are eliminated by variable projection (Golub and Pereyra,
// 1973), so the equations have nx (nu + 1) unknowns, however many outputs there are.
#pragma once

#include <functional>

#include "kalman/system.hpp"

namespace psidx {

/// A stable system in modal form. A is block diagonal, with two poles in each block:
///
///   [ s  d ]
///   [ 1  a ]     has the poles m +- sqrt(d + (a - s)^2 / 4),   m = (s + a) / 2
///
/// Its last column alone can move them anywhere, and turn two real poles into a complex pair. With an odd
/// number of poles the last block has s = d = 0, and its first state stays at zero.
///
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
  auto fields() { return std::tie(A, B, C, D, odd); }
};

/// The same response, but that a pole outside the unit circle is reflected into it, and none is left beyond
/// `radius`. `sizes` are the states' standard deviations.
[[nodiscard]] ModalSystem modal_form(In A, In B, In C, In D, const Vec& sizes, double radius);

/// The features but for `direct`, as the states of one system:  f[k+1] = A f[k] + B u[k].
struct Sensitivities {
  Mat A, B;
};
[[nodiscard]] Sensitivities sensitivities_of(const ModalSystem& system);

/// The Gram matrix of the features, from that recursion: G = A G A' + terms in the sums of f u' and u u'.
/// `with_direct` is the sum of direct[k] features[k]', where `direct` begins with u. `edges` is the sum of
/// f f' at each trial's start, less that after its end.
[[nodiscard]] Mat gram_of_features(const ModalSystem& system, const Mat& with_direct, const Mat& edges);

/// How one system simulates the training data. The error e is the output less its simulation.
struct OutputErrors {
  Vec weights;      // by output
  double cost = 0;  // the sum of the squares of weights * e
  double rows = 0;
  Mat gram;
  std::vector<Mat> products;  // the sum of e[k] features[k]', over each of some stretches of the data
};

struct OutputFit {
  ModalSystem system;
  Vec state_sizes;  // their root mean squares
  double cost = 0;
  /// The gain that fitting the noise alone would bring, judged by how the stretches' gradients differ.
  double chance_gain = 0;
};

/// Its A, B, Cy and Dy, with no idle state, and with each state scaled to unit size.
[[nodiscard]] System in_unit_states(const OutputFit& fit);

/// The first step is linear, in B and then in C and D. Later ones move the poles too, but not beyond
/// `radius`. The search is local, and ends when the gains have become small.
[[nodiscard]] OutputFit minimise_output_error(const ModalSystem& start,
                                              const std::function<OutputErrors(const ModalSystem&)>& simulate,
                                              double radius);

}  // namespace psidx
