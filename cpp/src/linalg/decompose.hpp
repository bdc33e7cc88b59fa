// Eigen's decompositions behind plain functions, so that each is compiled once. One that does not
// converge throws NumericalError.
#pragma once

#include <complex>

#include "linalg/dense.hpp"

namespace psidx {

using Eigenvalues = std::vector<std::complex<double>>;

struct Svd {
  Mat u;  // thin, a vector in each column
  Vec values;
};
/// The left singular vectors and the singular values, greatest first.
/// @throws NumericalError if a is not finite.
[[nodiscard]] Svd left_svd(In a);

struct SymmetricEigen {
  Vec values;  // least first
  Mat vectors;
};
/// @throws NumericalError if a is not finite.
[[nodiscard]] SymmetricEigen symmetric_eigen(In a);

/// All infinite if a is not finite.
[[nodiscard]] Eigenvalues eigenvalues(In a);
/// a = from t to, with t upper triangular but for 2 by 2 blocks. `to` is the inverse of `from`.
struct Schur {
  Mat from, t, to;
};
/// The change of basis is orthogonal for states measured in these units. Empty if a is not finite in them.
[[nodiscard]] Schur real_schur(In a, const Vec& unit);
/// Infinite if a is not finite.
[[nodiscard]] double spectral_radius(In a);

/// a^-1 b for a square a, by LU with partial pivoting. Not finite where a is singular.
[[nodiscard]] Mat solve(In a, In b);

/// The B that minimises |target - source B|, with samples in rows. Columns of `source` count as dependent
/// when, at unit length, less than `tolerance` of them is left; so no decision depends on units.
[[nodiscard]] Mat least_squares(In source, In target, double tolerance = 1e-13);

/// Complex eigenvalues come in pairs, the upper one first. Their two columns are the real and the imaginary
/// part of its vector.
struct RealEigenvectors {
  Eigenvalues values;
  Mat vectors;
};

/// @throws NumericalError if a is not finite.
[[nodiscard]] RealEigenvectors real_eigenvectors(In a);

/// For each of `b`, its partner among `a`, in the pairing of least total squared distance.
/// Shortest augmenting paths (the Hungarian method), in n^3 steps.
[[nodiscard]] Indices closest_pairing(const Eigenvalues& a, const Eigenvalues& b);

}  // namespace psidx
