// The projection of the futures on the past.
//
// Let H be the Hankel matrix of the regressors, a window in each row, and H = Q U its QR decomposition. The
// projection of a future F on the regressors is Q (Q'F), so the coordinates Q'F say all about it:
//
//   F / regressors = Q (Q'F)        F / Yp: the same, with the coordinates of y[k] set to zero
//
// Q has a row for each window, and is never formed. A projection is the upper trapezoid [U | Q'F], divided by
// the square root of the number of windows. Two routes lead to it:
//
//   Cholesky   U'U = H'H and Q'F = U'^-1 H'F, from the lagged sums. Fast, but it squares H's condition.
//   QR         Householder reflections on the windows themselves, a chunk at a time.
//              For low-pass filtered data psid/prewhitening.cpp gives the same factor sooner.
#pragma once

#include "psid/screen.hpp"

namespace psidx {

struct Projection {
  Mat factor;  // U, and the coordinates of what is not among its columns of Yf
  Mat z;       // the coordinates of Zf
  /// If this is set, the factor is U alone, and this is H'F for the rest of Yf. With many channels, their
  /// coordinates would take most of a fit, and identification needs only their products with a few vectors.
  std::optional<LinearMap> unsolved = {};
};

/// The coordinates of a future: [solved, U'^-1 unsolved].
struct Coordinates {
  In solved;
  std::optional<LinearMap> unsolved = {};
  In U = View();

  /// Of Yf, without inputs.
  [[nodiscard]] static Coordinates of_y(const Projection& projection, Index ny);

  [[nodiscard]] Index cols() const { return solved.cols + (unsolved ? unsolved->cols : 0); }
  [[nodiscard]] Mat times(In thin) const;
  [[nodiscard]] Mat transposed_times(In thin) const;
};

/// Q'F for the Hankel matrix F with these entries of z. The sums need only hold its products with the
/// regressors. It is also accurate for a factor from QR: the error grows with U's condition, not with its
/// square.
[[nodiscard]] Mat coordinates(const Mat& factor, const LaggedSums& sums, const WindowShape& shape,
                              Direction direction, const Indices& entries);

/// The R factor of a QR decomposition of some entries of the windows. One serves every ridge.
struct WindowFactor {
  Indices entries;   // of y and u, in its first columns; the rest are Zf
  Index pivots = 0;  // its rows
  Mat r;
  bool prewhitened = false;
};

/// The first rows of that factor, for entries of y and u in the order of time, at far less cost than QR.
/// Empty if whitening each channel leaves the windows too near to dependent.
[[nodiscard]] Mat prewhitened_factor(const Training& training, const Hankel& hankel, const Indices& entries,
                                     Index pivots);

/// The ridge for a past of deficient rank. With 1e-9, pure sinusoids decode badly from x = 0.
constexpr double kRankRidge = 1e-6;
/// The condition of the Gram matrix past which Cholesky leaves under four digits.
constexpr double kCholeskyLimit = 1e12;

/// How a projection was computed.
struct Route {
  bool qr = false;
  std::string reason;
  double ridge = 0;
  double condition = 0;
  bool deficient = false;        // in rank, at the ridge that was asked for
  Shared<WindowFactor> windows;  // once the QR pass has run over these sums
};

/// The route to try first.
[[nodiscard]] Route first_route(const FitOptions& options, const Hankel& hankel);

/// By Cholesky where that is accurate, and by QR where it is not; the route is left saying which. `systems`
/// is about how many will be identified from it. Going backward, the coordinates of Zf are left empty, since
/// the target comes later. The sums must outlive the result.
[[nodiscard]] Shared<Projection> project(const Training& training, const Hankel& hankel, Direction direction,
                                         Route& route, Index systems = 1);

}  // namespace psidx
