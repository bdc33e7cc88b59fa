// The initial state of each trial, and signals with no noise.
//
// The paper starts each trial at x = 0. Where y is very smooth or regular, the transient from that start can
// be most of a decoder's error. The initial state is then estimated like a missing sample, with the
// covariance P0 that the state had in training.
//
//   The test        y is smooth or periodic, and the transient from zero is large
//   The candidates  the model as it is; and, where y has next to no noise, an exact one
//   The score       the predictor's error on the training data
#include "linalg/covariance.hpp"
#include "linalg/triangular.hpp"
#include "psid/readouts.hpp"
#include "psid/stages.hpp"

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
double start_in_innovations(const Fit& fit) {
  return fit.predictor().J_total.cwiseProduct(fit.forward.Sx).sum();
}

/// The squared error that one start from zero leaves in C x as it dies away through F, in samples' worth of a
/// signal with these standard deviations.
double transient(const Predictor& p, const Mat& Sx, In C, const Vec& deviations) {
  const std::optional<Mat> error = solve_lyapunov(p.F, Sx);
  return error ? sandwich(scaled(C, deviations.cwiseInverse(), {}), *error).diagonal().mean() : HUGE_VAL;
}

/// The share of y's variance that a window's whole past leaves, which does not count what the states miss.
double noise_in_y(const Fit& fit) {
  const Mat& factor = fit.projection->factor;
  const Index ny = fit.data().shape.ny;
  const Index now = fit.data().shape.y_column(0);
  return sums_of_squares(factor.block(now, now, ny, ny)).cwiseQuotient(fit.predictor().y_variance).mean();
}

/// By column in use: how far the constant levels of y and z lie from their means. It is generalised least
/// squares on the windows' mean, which is exact without noise, however few the cycles.
Vec level_offsets(const Fit& fit) {
  const LaggedSums& sums = fit.data().sums;
  const WindowShape& shape = fit.data().shape;
  const Mat& factor = fit.projection->factor;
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
void refit_with_ridge(Fit& fit) {
  if (fit.route.ridge >= kRankRidge || start_in_innovations(fit) < kMostPrecision) return;
  project_again(fit, fit.hankel, kRankRidge);
  fit.forward = identify_forward(fit);
}

/// A ridge blurs slow modes, so this has next to none. An unfinished cycle puts the means off the levels that
/// the signals swing about, and the offset would cost a state, so it is fitted about those levels.
void refit_exactly(Fit& fit) {
  const double ridge = std::max(fit.options.ridge, kExactRidge);
  project_again(fit, fit.hankel, ridge);
  if (fit.options.remove_y_mean && fit.options.remove_z_mean && fit.data().shape.nu == 0)
    project_again(fit, recentred(fit.data(), level_offsets(fit)), ridge);
  fit.forward = identify_forward(fit, kExactNoise);
}

/// The share of z's variance, or without z of y's, that the predictor leaves in the training data.
double prediction_error(const Fit& fit) {
  const Predictor& p = fit.predictor();
  const Features causal = causal_features(fit, Given::past);
  if (!fit.has_z())
    return causal.covariance(causal.innovations(p, 0)).diagonal().cwiseQuotient(p.y_variance).mean();
  const Features training = sum_features(fit, forward_recursions(fit));
  const Mat coefficients = ReadoutProblem{training, p, 0, training.z()}.regress_predictor();
  const Mat estimate = mul(beside(causal.states(0, p.nx), causal.u()), coefficients);
  return 1 - causal.r2(Mat(to_mat(causal.z()) - estimate)).mean();
}

Warnings explain(const Fit& plain, const Fit& chosen, double error) {
  Warnings out;
  if (plain.options.initial_state == InitialState::automatic)
    out.add("initial_state",
            "y is so smooth or regular that starting from x = 0 would spoil the estimates, so the decoders "
            "estimate each trial's first state; initial_state chooses this");
  if (chosen.is_exact())
    out.add("noise_free", "y was taken as free of noise, so the gains assume noise of only ", kExactNoise,
            " of its variance",
            chosen.hankel == plain.hankel
                ? ""
                : ", and y_mean and z_mean are the levels that the signals swing about",
            "; if later data will be noisier, set ridge to its share of noise");
  else if (chosen.route.ridge != plain.route.ridge)
    out.add("noise_free", "y has too little noise for the time-varying filter, so ridge = ", kRankRidge,
            " was used");
  // No decoder could find nx states from fewer samples.
  const double unavoidable = double(plain.nx * size_of(plain.trials)) / double(samples_in(plain.trials));
  if (noise_in_y(plain) < kNoiseFree && error > std::max(kFairError, 2 * unavoidable))
    out.add("poor_fit", "y is nearly free of noise, yet the training R2 is only ", 1 - error,
            ". Unless z is noisy, y's modes are too slow, too alike or too many: raise horizon or nx");
  return out;
}

}  // namespace

bool zero_start_is_costly(const Fit& fit) {
  const Hankel& data = fit.data();
  const double samples = double(data.reading.layout.samples);
  const Route& route = fit.route;
  if (route.deficient) return true;
  if (route.condition > kSmoothCondition && start_in_innovations(fit) > kBearableInnovations) return true;
  // A sinusoid in noise is not smooth, but its predictor can take very long to lock on.
  const auto undamped = [&](std::complex<double> mode) {
    return std::abs(std::abs(mode) - 1) * samples < kUndamped;
  };
  if (std::none_of(fit.forward.modes.begin(), fit.forward.modes.end(), undamped)) return false;
  if (data.shape.nz == 0)
    return transient(fit.predictor(), fit.forward.Sx, fit.predictor().system.Cy, data.y_deviations()) >
           kBearableTransient;
  const Mat Cz = cz_from_windows(fit).topRows(fit.nx).transpose();
  return transient(fit.predictor(), fit.forward.Sx, Cz, data.z_deviations()) > kBearableTransient;
}

/// The filters of a smooth y lean on faint innovations, and can magnify a transient that the predictor bears.
/// That is looked for from a hundredth of the condition on.
bool suffers_from_zero_start(const Fit& fit) {
  if (fit.predictor().P0.size()) return false;
  if (fit.start_is_costly) return true;
  if (!fit.has_filter() || fit.route.condition < kSmoothCondition / 100) return false;
  const auto costly = [&](const Predictor& p, const Mat& Sx, const FilterReadout& filter) {
    const Mat on_x = as_readout(filter, p.system).on_states.transpose();
    return transient(p, Sx, on_x, fit.data().z_deviations()) > kBearableTransient;
  };
  const Features& f = fit.features;
  if (costly(fit.predictor(), f.covariance(f.states(0, fit.nx)), fit.filter)) return true;
  const Features& all = fit.smoother_features;
  return fit.backward.predictor &&
         costly(*fit.backward.predictor, all.covariance(all.states(2 * fit.nx, fit.nx)), fit.backward_filter);
}

void estimate_initial_state(Fit& fit, Direction direction) {
  Dynamics& dynamics = direction == Direction::forward ? fit.forward : fit.backward;
  const auto set_P0 = [&](Mat P0) {
    Predictor predictor = *dynamics.predictor;
    predictor.P0 = std::move(P0);
    dynamics.predictor = shared(std::move(predictor));
  };
  // The windows' states know a slow mode only in part, so their covariance is just a first guess. The states
  // that it gives over the training data have the right one.
  set_P0(dynamics.Sx);
  Recursions recursions = forward_recursions(fit);
  if (direction == Direction::backward) recursions.backward = Trajectory(dynamics.predictor);
  const Features features = sum_features(fit, recursions);
  set_P0(features.covariance(features.states(recursions.state_width() - fit.nx, fit.nx)));
}

void replace_dynamics(Fit& fit, Dynamics dynamics) {
  const bool estimated = fit.predictor().P0.size() > 0;
  fit.forward = std::move(dynamics);
  if (estimated) estimate_initial_state(fit, Direction::forward);
}

void choose_initial_state(Fit& fit) {
  const InitialState asked = fit.options.initial_state;
  if (asked == InitialState::zero ||
      (asked == InitialState::automatic && !fit.start_is_costly && !zero_start_is_costly(fit)))
    return;
  const Fit plain = fit;
  const auto error_after = [](void (*refit)(Fit&), Fit& candidate) {
    refit(candidate);
    estimate_initial_state(candidate, Direction::forward);
    return prediction_error(candidate);
  };
  double least = error_after(refit_with_ridge, fit);
  Warnings failure;
  // Holes that were imputed or made up for are noise too.
  if (noise_in_y(plain) < kNoiseFree && !plain.data().reading.use_holes) {
    try {
      Fit exact = plain;
      if (const double error = error_after(refit_exactly, exact); error < least) {
        fit = std::move(exact);
        least = error;
      }
    } catch (const NumericalError& error) {
      failure.add("noise_free",
                  "y is nearly free of noise, but has no model without a ridge: ", error.what());
    }
  }
  fit.warnings.add(explain(plain, fit, least));
  fit.warnings.add(failure);
}

}  // namespace psidx
