#include "tune/bank.hpp"

#include "base/machine.hpp"

namespace psidx {
namespace {

/// The variance of the dropped states, as a share of the estimated signal's.
constexpr double kDroppedVariance = 1e-4;

/// [a b]: one step from each unit vector.
Mat transition_and_input(const Bank& bank) {
  const Index n = bank.size();
  const Mat before = Mat::Identity(n, n + 1);
  const Vec sample = Vec::Unit(n + 1, n);
  Mat after(n, n + 1);
  bank.step(sample.data(), n + 1, before.data(), after.data());
  Vec inverse_scales = Vec::Ones(n + 1);
  inverse_scales.head(n) = bank.scales().cwiseInverse();
  return scaled(after, bank.scales(), inverse_scales);
}

/// Transposes each block row of `weights`, from (channels, outputs) to (outputs, channels).
Mat by_output(In weights, Index filters) {
  const Index channels = weights.rows / filters;
  Mat out(filters * weights.cols, channels);
  for (Index j = 0; j < filters; ++j)
    out.middleRows(j * weights.cols, weights.cols) =
        to_mat(In(weights.slice(j * channels, (j + 1) * channels)).t());
  return out;
}

/// The state v[k] = sum of a'^l mix y[k-l], as a function of s[k]. The entries of a^l lie in the bank's span,
/// and the coefficient of filter j in a'^l is f_j(a').
Mat state_from_features(const Bank& bank, const Mat& a, const Mat& mix) {
  const Index n = bank.size();
  const Index channels = mix.cols();
  const Mat at = a.transpose();
  const Mat I = Mat::Identity(n, n);
  const Vec scales = bank.scales();
  Mat out(mix.rows(), n * channels);
  Mat cascade = to_mat(View(mix.data(), n, mix.size() / n));
  for (Index j = 0; j < n; ++j) {
    if (j > 0) cascade = mul(Mat(at - bank.poles[j - 1] * I), cascade);
    if (bank.poles[j] != 0) cascade = solve(Mat(I - bank.poles[j] * at), cascade);
    out.middleCols(j * channels, channels) = scales[j] * to_mat(View(cascade.data(), mix.rows(), channels));
  }
  return out;
}

}  // namespace

Bank bank_for(Index channels, Index delay) {
  constexpr Index kSlowFilters = 6;
  Bank bank{
      Vec::Zero(std::max(std::clamp<Index>(160 / channels - kSlowFilters, 2, 24), delay + 1) + kSlowFilters)};
  bank.poles.tail(kSlowFilters) =
      (-(-Eigen::ArrayXd::LinSpaced(kSlowFilters, 0, std::log(50.0))).exp()).exp();
  return bank;
}

Mat for_each_channel(In a, const Vec& weights) {
  const Index n = weights.size();
  Mat out = Mat::Zero(a.rows * n, a.cols * n);
  for (Index i = 0; i < a.rows; ++i)
    for (Index j = 0; j < a.cols; ++j) out.block(i * n, j * n, n, n).diagonal() = a(i, j) * weights;
  return out;
}

Index Bank::memory(double share) const {
  const double slowest = poles.maxCoeff();
  return size() + (slowest > 0 ? Index(std::log(share) / std::log(slowest)) : 0);
}

void Bank::step(const double* sample, Index channels, const double* before, double* after) const {
  using Row = Eigen::Map<const Vec>;
  std::copy_n(sample, channels, after);
  Index lags = 1;  // plain ones only shift
  while (lags < size() && poles[lags] == 0) ++lags;
  std::copy_n(before, (lags - 1) * channels, after + channels);
  for (Index j = lags, at = lags * channels; j < size(); ++j, at += channels)
    Eigen::Map<Vec>(after + at, channels) = poles[j] * Row(before + at, channels) +
                                            Row(before + at - channels, channels) -
                                            poles[j - 1] * Row(after + at - channels, channels);
}

Mat Bank::responses(Index length) const {
  Mat rows = Mat::Zero(length + 1, size());
  for (Index k = 0; k < length; ++k) {
    const double impulse = k == 0;
    step(&impulse, 1, &rows(k, 0), &rows(k + 1, 0));
  }
  return scaled(rows.bottomRows(length), {}, scales());
}

// Mixing the channels first and filtering second gives the same estimate, b' v[k], with a state for each
// filter and output however many channels there are. Since a a' + b b' = I, each direction of v matters as
// much as it varies, so its leading principal components are kept. a is a contraction, so any projection of
// it is stable.
System realise(const Bank& bank, const Mat& all_weights, const Mat& gram, bool causal, const Screened& data) {
  const Index side = bank.size() * data.reading.ns();
  const Index first = causal ? 1 : 1 + side;
  const In weights = all_weights.middleRows(first, side);

  const Vec deviations = data.z_deviations();
  const Index outputs = weights.cols;
  const Mat ab = transition_and_input(bank);
  const Mat a = ab.leftCols(bank.size());
  const Mat A = for_each_channel(a.transpose(), Vec::Ones(outputs));
  const Mat C = for_each_channel(ab.rightCols(1).transpose(), Vec::Ones(outputs));
  const Mat mix = by_output(scaled(weights, {}, deviations.cwiseInverse()), bank.size());
  const Mat v_covariance =
      sandwich(state_from_features(bank, a, mix), gram.block(first, first, side, side)) / gram(0, 0);

  // The causal state is x[k+1] = A v[k], and the other x[k-1] = v[k].
  const SymmetricEigen components = symmetric_eigen(causal ? sandwich(A, v_covariance) : v_covariance);
  Index kept = A.rows();
  for (double dropped = 0; kept > 0; --kept) {
    dropped += components.values[A.rows() - kept];
    if (dropped > kDroppedVariance * double(outputs)) break;
  }
  const Mat V = components.vectors.rightCols(kept).rowwise().reverse();
  System s;
  s.A = mul(V.transpose(), A, V);
  s.B = mul(V.transpose(), causal ? mul(A, mix) : mix);
  s.Cz = scaled(mul(C, V), deviations, {});
  s.Dz = causal ? scaled(mul(C, mix), deviations, {}) : zeros(outputs, mix.cols());
  return s;
}

System in_all_channels(System s, const Recording& recording, const Reading& used) {
  const Index nz = channels_of(recording.z);
  const Index ns = used.ny() + channels_of(recording.u);
  const Indices states = range(0, s.nx());
  s.B = scatter(s.B, states, s.nx(), used.sample_columns(), ns);
  s.Cz = scatter(s.Cz, used.z_channels, nz, states, s.nx());
  s.Dz = scatter(s.Dz, used.z_channels, nz, used.sample_columns(), ns);
  return s;
}

void require_bank_memory(const Bank& bank, Index channels, Index nz, Index folds) {
  // Beside the folds' matrices there are the total, a training set's, its factor, and a pass's sums and
  // scratch. realise() holds about as many, of a state for each filter and channel of z.
  constexpr double kWorkingCopies = 5;
  const double features = 2 * double(bank.size()) * double(channels) + 3 * double(nz);
  require_memory(
      text("tuning on ", counted(channels, "channel"), " for ", nz, " of z"),
      (double(folds) + kWorkingCopies) * features * features + kWorkingCopies * std::pow(bank.size() * nz, 2),
      "memory grows with the square of the channels, so use fewer, or use fit");
}

}  // namespace psidx
