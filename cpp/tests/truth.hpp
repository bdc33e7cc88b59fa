// What the tests compare with: slow, obvious code that shares no recursion and no kernel with the core.
#pragma once

#include "check.hpp"
#include "psidx/psidx.hpp"
#include "psidx/stochastic.hpp"

namespace psidx::test {

/// a b, and a b', by three loops.
Mat times(In a, In b);
Mat times_t(In a, In b);
Mat reversed(In a);

/// Three states, with eigenvalues 0.8 +- 0.4i and -0.6; 5 channels of y and 2 of z; S is not zero.
StochasticModel::Parameters known_system(Index nu);

/// A recording of known_system, with means that are not zero.
struct Data {
  Mat y, z, u;
  [[nodiscard]] Signal inputs() const { return u.size() ? Signal(view(u)) : Signal(); }
};
Data recording(Index samples, Index nu, unsigned seed);

FitOptions small_fit();
/// Fitted once to a short recording, with all its read-outs.
const Model& fitted(Index nu);

/// NaN in scattered cells, in the first and last rows, and in a run of whole rows.
Mat with_holes(Mat y, unsigned seed);

/// The decoder's equations in a loop, on complete data.
Mat plain_decode(const Model& model, Decoder decoder, const Mat& y, const Mat& u);

/// y and z over a whole trial as one Gaussian vector, for x[0] ~ N(0, P0).
class JointGaussian {
 public:
  JointGaussian(const StochasticModel::Parameters& p, In P0, const Mat& u);
  /// E[y, z], side by side, given the cells of y's first `rows` rows that are not NaN.
  [[nodiscard]] Mat given(const Mat& y, Index rows) const;

 private:
  Mat mean_, covariance_;
};

/// The expectation of plain_decode, given the cells of y that the decoder may see.
Mat expected_decode(const Model& model, Decoder decoder, const Mat& y, const Mat& u);

/// R2, averaged over channels.
double score(In z, In estimate);

}  // namespace psidx::test
