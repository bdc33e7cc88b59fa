// Whether u was computed from y, by a test of Granger's kind on the lagged sums.
//
// In a closed loop, y's past predicts u beyond what u's own past does. In an open loop it can too, a little,
// since y remembers u from before the window. But the older samples of y tell most of that, whereas a
// controller acts on the latest. So the window's last u is regressed on
//
//   [u's past; the older half of y's past; the newer half]
//
// and the newer half must add more than chance would, and more than twice what the older half adds.
#include "linalg/triangular.hpp"
#include "psid/screen.hpp"

namespace psidx {
namespace {

/// Ridges, as shares of a channel's variance. That on u's past only keeps its Gram matrix regular.
constexpr double kInputRidge = 1e-8;
/// A sampled, band-limited u leads its own samples slightly, and a precise y shows that. It hides below this.
constexpr double kOutputRidge = 0.03;
/// Where u's past leaves less than this, as with sinusoids, what it leaves is too small to bias anything.
constexpr double kLeastInnovation = 1e-4;
/// Feedback that explains under this share of u's innovation moved a simulated pole by under 0.01.
constexpr double kLeastShare = 0.005;
/// Values of y in each half. Many channels show the state in few samples.
constexpr Index kValuesInHalf = 64;
/// y mirrors u if u[k] leaves under this share of what u's past leaves of y[k].
constexpr double kMirrored = 0.02;

/// Regressors and targets from a window, each channel at unit variance.
class Regression {
 public:
  Regression(const WindowShape& shape, const Vec& deviations) : shape_(shape), deviations_(deviations) {}

  /// These add the samples from `begin` to `end`, and return the number of columns so far.
  Index add_y(Index begin, Index end, double ridge) { return add(begin, end, 0, shape_.ny, ridge); }
  Index add_u(Index begin, Index end, double ridge) { return add(begin, end, shape_.ny, shape_.nu, ridge); }

  /// The Cholesky factor of the columns' covariance; empty if there is none.
  [[nodiscard]] Mat factor(const LaggedSums& sums) const {
    const Vec scales = Vec::Map(scales_.data(), size_of(scales_));
    Mat products = scaled(hankel_products(sums, entries_, entries_), scales, scales);
    products.diagonal() += Vec::Map(ridges_.data(), size_of(ridges_));
    return cholesky(products) ? Mat(products.triangularView<Eigen::Upper>()) : Mat();
  }

 private:
  Index add(Index begin, Index end, Index first, Index count, double ridge) {
    for (Index sample = begin; sample < end; ++sample)
      for (Index channel = first; channel < first + count; ++channel) {
        entries_.push_back(sample * shape_.channels() + channel);
        scales_.push_back(1 / deviations_[channel]);
        ridges_.push_back(ridge);
      }
    return size_of(entries_);
  }

  const WindowShape& shape_;
  const Vec& deviations_;
  Indices entries_;
  std::vector<double> scales_, ridges_;
};

/// A chi-squared variable passes this with a probability under 1e-4, for any degrees of freedom.
double rarely_passed(double freedom) { return freedom + 4 * std::sqrt(2 * freedom) + 10; }

/// `deviations` are the standard deviations of [y, u]. With too few windows to tell, it is false.
bool shows_feedback(const LaggedSums& sums, const WindowShape& shape, const Vec& deviations) {
  const Index last = shape.length() - 1;
  const Index half = std::min(last / 2, std::max<Index>(2, kValuesInHalf / shape.ny));
  Regression regression(shape, deviations);
  const Index older = regression.add_u(0, last, kInputRidge);
  const Index newer = regression.add_y(last - 2 * half, last - half, kOutputRidge);
  const Index regressors = regression.add_y(last - half, last, kOutputRidge);
  regression.add_u(last, last + 1, kLeastInnovation);
  const Mat factor = sums.count > 2 * regressors ? regression.factor(sums) : Mat();
  if (factor.size() == 0) return false;

  // The coordinates of u, in units of what all the regressors leave of it.
  Mat explained = factor.topRightCorner(regressors, shape.nu).transpose();
  solve_upper_transposed(factor.bottomRightCorner(shape.nu, shape.nu), explained);
  const Index count = newer - older;
  const double freedom = double(count * shape.nu);
  const double spare = double(sums.count - regressors);
  const double by_older = std::max(0.0, explained.middleCols(older, count).squaredNorm() - freedom / spare);
  return explained.middleCols(newer, count).squaredNorm() >
         rarely_passed(freedom) / spare + 2 * by_older + kLeastShare;
}

/// Whether y[k] is all but a multiple of u[k], as under proportional control with no reference. y's past then
/// holds nothing that u's does not, so the test above is blind.
bool y_mirrors_u(const LaggedSums& sums, const WindowShape& shape, const Vec& deviations) {
  if (shape.ny > shape.nu) return false;
  const Index last = shape.length() - 1;
  const auto left_by_u = [&](Index begin, Index end) -> double {
    Regression regression(shape, deviations);
    regression.add_u(begin, end, kInputRidge);
    regression.add_y(last, last + 1, kLeastInnovation);
    const Mat factor = regression.factor(sums);
    return factor.size() ? factor.bottomRightCorner(shape.ny, shape.ny).squaredNorm() : NAN;
  };
  return left_by_u(last, last + 1) < kMirrored * left_by_u(0, last);
}

/// Whether y and u's past leave some of every input. One step of a set point leaves a few windows' worth.
bool is_excited(const LaggedSums& sums, const WindowShape& shape, const Vec& deviations) {
  const Index last = shape.length() - 1;
  Regression regression(shape, deviations);
  regression.add_u(0, last, kInputRidge);
  regression.add_y(last - std::min(last, std::max<Index>(4, 2 * kValuesInHalf / shape.ny)), last + 1,
                   kInputRidge);
  regression.add_u(last, last + 1, kInputRidge);
  const Mat factor = regression.factor(sums);
  return factor.size() && factor.diagonal().tail(shape.nu).cwiseAbs2().minCoeff() >
                              std::max(0.1 / double(sums.count), 100 * kInputRidge);
}

}  // namespace

void look_for_feedback(Screened& data, const LaggedSums& sums, const FitOptions& options) {
  WindowShape& shape = data.shape;
  if (shape.nu == 0) return;
  const bool feedback = shows_feedback(sums, shape, data.deviations);
  if (feedback) data.loop = is_excited(sums, shape, data.deviations) ? Loop::closed : Loop::unexcited;
  // A plant's own Dy looks the same, so the caller's word settles it.
  else if (!options.feedthrough && y_mirrors_u(sums, shape, data.deviations))
    data.loop = Loop::unexcited;
  shape.feedthrough = options.feedthrough.value_or(!feedback);
  shape.about_means = options.remove_y_mean && options.remove_z_mean && options.remove_u_mean;
}

Shared<Hankel> centred_before_an_early_step(Shared<Hankel> hankel) {
  const WindowShape& shape = hankel->shape;
  const std::vector<double>& heads = hankel->sums.heads;
  if (!shape.about_means || hankel->reading.use_holes ||
      size_of(heads) != (shape.length() - 1) * shape.channels())
    return hankel;
  const Index first = shape.horizon * shape.channels() + shape.ny;
  const Indices now = range(first, first + shape.nu);
  const Vec variances = regression_products(hankel->sums, shape, now, now).diagonal();
  if ((variances.array() > hankel->deviations.segment(shape.ny, shape.nu).array().square() / 4).all())
    return hankel;
  const auto head = Mat::Map(heads.data(), shape.length() - 1, shape.channels());
  const auto u = head.middleCols(shape.ny, shape.nu);
  Index rows = 1;
  while (rows < head.rows() && u.row(rows) == u.row(0)) ++rows;
  if (rows == head.rows()) return hankel;
  Hankel moved = *hankel;
  moved.shape.about_means = false;
  moved.rows_at_rest = rows;
  return recentred(std::move(moved), head.topRows(rows).colwise().mean());
}

void warn_of_inputs(Warnings& out, const Hankel& hankel) {
  if (hankel.rows_at_rest > 0)
    out.add("at_rest", "u steps after only ", counted(hankel.rows_at_rest, "sample"),
            ", so those were taken to be at rest, and the model's means are theirs");
  const WindowShape& shape = hankel.shape;
  Indices inputs;
  for (Index entry : shape.regressor_entries(Direction::forward))
    if (entry % shape.channels() >= shape.ny) inputs.push_back(entry);
  if (inputs.empty()) return;
  // A step is rich enough, and leaves each lag only one sample of its own: 1 / windows of its variance.
  const double tolerance = std::min(1e-10, 0.01 / double(hankel.sums.count));
  const Index rank =
      size_of(pivoted_cholesky(hankel_products(hankel.sums, inputs, inputs), tolerance).pivots);
  if (rank < size_of(inputs))
    out.add(
        "poor_inputs", "u is too poor to identify the system: its ", inputs.size(),
        " lagged values have rank ", rank,
        ", as with a few sinusoids or a delayed copy. B, Dy and Dz hold only for inputs like this one; use "
        "steps, pulses or noise");
  if (hankel.loop == Loop::unexcited)
    out.add("feedback", kUnexcitedLoop, ". The decoders hold under the same feedback");
  if (hankel.loop == Loop::closed)
    out.add(
        "feedback",
        "y's past predicts u beyond what u's own past does, so the data were taken to be from a closed loop",
        shape.feedthrough ? ""
                          : ", and Dy to be zero: they cannot tell it from a controller with no delay. If "
                            "the controller has a delay, feedthrough fits Dy");
}

}  // namespace psidx
