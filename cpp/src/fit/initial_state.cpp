#include "fit/initial_state.hpp"

#include <algorithm>
#include <cmath>

#include "base/errors.hpp"
#include "linalg/lyapunov.hpp"
#include "linalg/triangular.hpp"

namespace psidx {
namespace {

/// Real noise never leaves y's past this close to dependent: the condition on real recordings has been up to
/// 2e7.
constexpr double kSmoothCondition = 1e8;
/// The samples' worth of innovations that one start may add for such a y. Most low-pass filtered noise stays
/// below.
constexpr double kBearableInnovations = 1e3;
/// A mode that noise drives, even a random walk, seems to gain or lose about 1 over the recording, or more. A
/// sinusoid's keeps its size.
constexpr double kUndamped = 0.1;
/// The samples' worth of a signal's variance that one start may cost. Real recordings have cost up to 10.
constexpr double kBearableTransient = 20;
/// The time-varying filter loses a digit for each power of ten in P J, and should keep half of them.
constexpr double kMostPrecision = 1e8;
/// With less noise than this share of its variance, a hundredth of its amplitude, y counts as free of noise.
constexpr double kNoiseFree = 1e-4;
/// The exact model's ridge only keeps the factor regular. Its gains assume the least noise that leaves the
/// time-varying filter enough digits.
constexpr double kExactRidge = 1e-22;
constexpr double kExactNoise = 1e-9;
/// The share of variance that a good model of noise-free data may leave, mostly at a trial's start.
constexpr double kFairError = 0.002;

/// What one start from zero adds to the innovations' sum of squares, where a later sample adds 1 for each
/// channel.
double start_in_innovations(const Forward& f) {
  return f.predictor().J_total.cwiseProduct(f.dynamics.identified.Sx).sum();
}

/// The squared error that one start from zero leaves in C x as it dies away through F, in samples' worth of a
/// signal with these standard deviations.
double transient(const Predictor& p, const Mat& Sx, In C, const Vec& deviations) {
  const std::optional<Mat> error = solve_lyapunov(p.F, Sx);
  return error ? sandwich(scaled(C, deviations.cwiseInverse(), {}), *error).diagonal().mean() : HUGE_VAL;
}

bool zero_start_is_costly(const Forward& f) {
  const Screened& data = f.data();
  const double samples = double(data.reading.layout.samples);
  const Route& route = f.past->route;
  if (route.deficient) return true;
  if (route.condition > kSmoothCondition && start_in_innovations(f) > kBearableInnovations) return true;
  // A sinusoid in noise is not smooth, but its predictor can take very long to lock on.
  const auto undamped = [&](std::complex<double> mode) {
    return std::abs(std::abs(mode) - 1) * samples < kUndamped;
  };
  if (std::none_of(f.dynamics.modes.begin(), f.dynamics.modes.end(), undamped)) return false;
  if (data.shape.nz == 0)
    return transient(f.predictor(), f.dynamics.identified.Sx, f.predictor().system.Cy, data.y_deviations()) >
           kBearableTransient;
  const Mat Cz = cz_from_windows(f).topRows(f.orders.nx).transpose();
  return transient(f.predictor(), f.dynamics.identified.Sx, Cz, data.z_deviations()) > kBearableTransient;
}

/// The filters of a smooth y lean on faint innovations, and can magnify a transient that the predictor bears.
/// That shows only at the end of a fit, so it gets a warning, and from a hundredth of the condition on.
bool filters_magnify_start(const Fitted& fitted) {
  const Forward& forward = fitted.forward;
  if (!fitted.filter || forward.past->route.condition < kSmoothCondition / 100) return false;
  const auto costly = [&](const Predictor& p, const Mat& Sx, const FilterReadout& filter) {
    const Mat on_x = as_readout(filter, p.system).on_states.transpose();
    return transient(p, Sx, on_x, forward.data().z_deviations()) > kBearableTransient;
  };
  const Features& f = fitted.filter->features;
  if (costly(forward.predictor(), f.covariance(f.states(0, forward.orders.nx)), fitted.filter->readout))
    return true;
  return fitted.backward && costly(*fitted.backward->dynamics.predictor, fitted.smoothers->backward_Sx,
                                   fitted.smoothers->backward_filter);
}

/// The share of y's variance that a window's whole past leaves, which does not count what the states miss.
double noise_in_y(const Forward& f) {
  const Mat& factor = f.past->projection.factor;
  const Index ny = f.data().shape.ny;
  const Index now = factor.rows() - ny;
  return sums_of_squares(factor.block(now, now, ny, ny)).cwiseQuotient(f.predictor().y_variance).mean();
}

/// By column in use: how far the constant levels of y and z lie from their means. It is generalised least
/// squares on the windows' mean, which is exact without noise, however few the cycles.
Vec level_offsets(const Projected& past) {
  const LaggedSums& sums = past.hankel->sums;
  const WindowShape& shape = past.hankel->data.shape;
  const Mat& factor = past.projection.factor;
  const Mat means = sums.window_sums() / double(sums.count);
  const Indices entries = shape.regressor_entries(Direction::forward);

  // The windows' mean, and then a constant in each channel of y, whitened by the factor.
  Mat patterns = Mat::Zero(size_of(entries), 1 + shape.ny);
  for (Index k = 0; k < size_of(entries); ++k) {
    patterns(k, 0) = means.data()[entries[k]];
    if (const Index channel = entries[k] % shape.channels(); channel < shape.ny) patterns(k, 1 + channel) = 1;
  }
  solve_upper_transposed(factor.leftCols(factor.rows()), patterns);
  // The factor is of products about the centre. One more row makes it of those about the windows' mean.
  const Vec mean = patterns.col(0);
  const Vec extra = mean / std::sqrt(std::max(1 - mean.squaredNorm(), 1e-14));
  const auto about_mean = [&](const Mat& a) { return above(a, mul(extra.transpose(), a)); };
  patterns = about_mean(patterns);
  const Vec z_mean = means.row(shape.horizon).tail(shape.nz);
  const Mat z = about_mean(coordinates(factor, sums, shape, Direction::forward, shape.z_now_entries()) -
                           mul(mean, z_mean.transpose()));

  Vec offsets = Vec::Zero(shape.channels());
  offsets.head(shape.ny) = least_squares(patterns.rightCols(shape.ny), patterns.leftCols(1));
  const Vec swing = patterns.col(0) - apply(patterns.rightCols(shape.ny), Vec(offsets.head(shape.ny)));
  offsets.tail(shape.nz) = z_mean - apply(z.transpose(), swing);
  return offsets;
}

/// The plain model. If y has too little noise for the time-varying filter, a ridge stands in for it.
Forward ridged_model(const Training& t, const Forward& plain) {
  if (plain.past->route.ridge >= kRankRidge || start_in_innovations(plain) < kMostPrecision) return plain;
  return identify_forward(t, project_again(t, *plain.past, plain.past->hankel, kRankRidge), plain.orders);
}

/// A ridge blurs slow modes, so this has next to none. An unfinished cycle puts the means off the levels that
/// the signals swing about, and the offset would cost a state, so it is fitted about those levels.
Forward exact_model(const Training& t, const Forward& plain) {
  const double ridge = std::max(t.options.ridge, kExactRidge);
  Shared<Projected> past = project_again(t, *plain.past, plain.past->hankel, ridge);
  if (t.options.remove_y_mean && t.options.remove_z_mean)
    past = project_again(t, *past, recentred(*past->hankel, level_offsets(*past)), ridge);
  return identify_forward(t, std::move(past), plain.orders, kExactNoise);
}

/// The share of z's variance, or without z of y's, that the predictor leaves in the training data.
double prediction_error(const Training& t, const Forward& f) {
  const Predictor& p = f.predictor();
  const Features causal = causal_features(t, f, Given::past);
  if (!t.has_z())
    return causal.covariance(causal.innovations(p, 0)).diagonal().cwiseQuotient(p.y_variance).mean();
  const Features training = sum_features(t, f, forward_recursions(t, f));
  const Mat coefficients = regress_predictor({training, p, 0, training.z()});
  const Mat estimate = mul(beside(causal.states(0, p.nx), causal.u()), coefficients);
  return 1 - causal.r2(Mat(to_mat(causal.z()) - estimate)).mean();
}

std::vector<std::string> explain(const Training& t, const Forward& plain, const Forward& chosen,
                                 double error) {
  std::vector<std::string> warnings;
  if (t.options.initial_state == InitialState::automatic)
    warnings.push_back(
        "y is so smooth or regular that starting from x = 0 would spoil the estimates, so the decoders "
        "estimate each trial's first state; initial_state chooses this");
  if (chosen.dynamics.assumed_noise > 0)
    warnings.push_back(text("y was taken as free of noise, so the gains assume noise of only ", kExactNoise,
                            " of its variance",
                            chosen.past->hankel == plain.past->hankel
                                ? ""
                                : ", and y_mean and z_mean are the levels that the signals swing about",
                            "; if later data will be noisier, set ridge to its share of noise"));
  else if (chosen.past->route.ridge != plain.past->route.ridge)
    warnings.push_back(
        text("y has too little noise for the time-varying filter, so ridge = ", kRankRidge, " was used"));
  // No decoder could find nx states from fewer samples.
  const double unavoidable =
      double(plain.orders.nx * size_of(t.trials)) / double(plain.data().reading.layout.samples);
  if (noise_in_y(plain) < kNoiseFree && error > std::max(kFairError, 2 * unavoidable))
    warnings.push_back(
        text("y is nearly free of noise, yet the training R2 is only ", 1 - error,
             ". Unless z is noisy, y's modes are too slow, too alike or too many: raise horizon or nx"));
  return warnings;
}

}  // namespace

Dynamics with_estimated_initial_state(const Training& t, Forward forward, Dynamics dynamics,
                                      Direction direction) {
  const auto set_P0 = [&](Mat P0) {
    auto predictor = std::make_shared<Predictor>(*dynamics.predictor);
    predictor->P0 = std::move(P0);
    dynamics.predictor = std::move(predictor);
  };
  // The windows' states know a slow mode only in part, so their covariance is just a first guess. The states
  // that it gives over the training data have the right one.
  set_P0(dynamics.identified.Sx);
  if (direction == Direction::forward) forward.dynamics = dynamics;
  Recursions recursions = forward_recursions(t, forward);
  if (direction == Direction::backward) recursions.backward = Track(dynamics.predictor);
  const Features features = sum_features(t, forward, recursions);
  const Index nx = forward.orders.nx;
  set_P0(features.covariance(features.states(recursions.state_width() - nx, nx)));
  return dynamics;
}

Forward with_dynamics(const Training& t, Forward forward, Dynamics dynamics) {
  if (forward.predictor().P0.size())
    dynamics = with_estimated_initial_state(t, forward, std::move(dynamics), Direction::forward);
  forward.dynamics = std::move(dynamics);
  return forward;
}

Shared<Hankel> recentred(Hankel out, const Vec& offsets) {
  Screened& data = out.data;
  out.sums.recentre(offsets);
  data.reading.centre += offsets;
  data.means.head(data.y_from_used.rows()) += apply(data.y_from_used, offsets.head(data.shape.ny));
  for (Index k = data.reading.ns(); k < offsets.size(); ++k) data.means[data.columns[k]] += offsets[k];
  return std::make_shared<Hankel>(std::move(out));
}

Forward choose_initial_state(const Training& t, Forward plain) {
  const InitialState asked = t.options.initial_state;
  if (asked == InitialState::zero || (asked == InitialState::automatic && !zero_start_is_costly(plain)))
    return plain;

  std::vector<Forward (*)(const Training&, const Forward&)> candidates{ridged_model};
  // Holes that were filled or made up for are noise too.
  if (noise_in_y(plain) < kNoiseFree && !plain.data().reading.use_holes) candidates.push_back(exact_model);
  std::optional<Forward> best;
  double least = HUGE_VAL;
  std::vector<std::string> failures;
  for (const auto make : candidates) {
    try {
      Forward model = make(t, plain);
      model.dynamics = with_estimated_initial_state(t, model, model.dynamics, Direction::forward);
      const double error = prediction_error(t, model);
      if (best && !(error < least)) continue;
      best = std::move(model);
      least = error;
    } catch (const NumericalError& error) {
      if (!best) throw;
      failures.push_back(text("y is nearly free of noise, but has no model without a ridge: ", error.what()));
    }
  }
  best->initial_state_notes = explain(t, plain, *best, least);
  best->initial_state_notes.insert(best->initial_state_notes.end(), failures.begin(), failures.end());
  return *best;
}

std::vector<std::string> initial_state_warnings(const Fitted& fitted) {
  const Forward& forward = fitted.forward;
  if (forward.predictor().P0.size()) return forward.initial_state_notes;
  if (!zero_start_is_costly(forward) && !filters_magnify_start(fitted)) return {};
  return {
      "y is so smooth or regular that starting from x = 0 may spoil the estimates near a trial's ends; try "
      "initial_state \"estimated\""};
}

}  // namespace psidx
