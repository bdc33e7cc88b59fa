#include "fit/warnings.hpp"

#include <algorithm>

#include "base/errors.hpp"
#include "fit/diagnosis.hpp"
#include "fit/initial_state.hpp"
#include "fit/plant.hpp"
#include "linalg/triangular.hpp"

namespace psidx {
namespace {

/// An SVD all but ignores a channel that is this many times smaller than another.
constexpr double kUnlikeUnits = 100;
/// The condition of the Gram matrix past which QR keeps under five digits.
constexpr double kAlmostDeficient = 1e22;

/// A noise-free sinusoid's modes lie on the unit circle to within this.
constexpr double kRadiusRounding = 1e-6;
constexpr const char* kUnstable = "the model is unstable: ";

struct Warnings {
  template <class... Parts>
  void add(const Parts&... parts) {
    all.push_back(text(parts...));
  }
  void add_if_any(const std::string& warning) {
    if (!warning.empty()) all.push_back(warning);
  }
  void add_each(const std::vector<std::string>& more) { all.insert(all.end(), more.begin(), more.end()); }

  std::vector<std::string> all;
};

/// For a column of the reading.
Channel channel_in_use(const Training& t, const Screened& data, Index column) {
  return channel_at(t.recording, data.columns[column]);
}

void warn_of_set_aside(Warnings& out, const Screened& data, const char* name, const Signal& signal,
                       const char* consequence) {
  std::vector<std::string> parts;
  for (const SetAside& s : data.set_aside)
    if (s.signal == name) parts.push_back(channel_label(signal, s.channel) + " is " + s.reason);
  if (!parts.empty()) out.add("set aside from ", name, ": ", listed(parts, "; "), ". ", consequence);
}

void warn_of_short_trials(Warnings& out, const Training& t, const Screened& data) {
  if (const Indices trials = short_trials(t, data); !trials.empty())
    out.add(
        trials.size() > 1 ? "trials " : "trial ", listed(trials), ": too short for a window of ",
        data.shape.length(),
        " samples, and so used for the means and read-outs only; lower horizon to learn the dynamics from "
        "there too");
}

void warn_of_gaps(Warnings& out, const Screened& data) {
  if (!data.reading.use_holes) return;
  const Gaps& gaps = data.gaps;
  const Coverage& c = gaps.coverage;
  std::vector<std::string> cures;
  if (gaps.y_holes > 0)
    cures.push_back(counted(gaps.y_holes, "cell") + " of y were filled from a first model");
  if (gaps.z_holes > 0)
    cures.push_back(counted(gaps.z_holes, "cell") + " of z were made up for by weighting the rest");
  const bool scattered = 2 * c.whole_windows * c.rows < c.windows * c.whole_rows;
  out.add(scattered ? "scattered missing samples" : "missing samples", " would cost ",
          c.windows - c.whole_windows, " of ", counted(c.windows, "window"), ", so ", listed(cures, ", and "),
          "; this assumes that they are missing at random");
}

void warn_of_flat_lags(Warnings& out, const Training& t, const Screened& data) {
  std::vector<std::string> named;
  for (Index j = 0; j < data.shape.ny; ++j)
    if (data.flat_lags.col(j).any()) named.push_back(channel_in_use(t, data, j).label());
  if (!named.empty())
    out.add(
        "some lags of y's ", listed(named),
        " never vary within the windows, as when a rare unit fires only near a trial's end or a gap; they "
        "were taken to hold noise of the channel's usual size");
}

void warn_of_projection(Warnings& out, const Training& t, const Projected& past) {
  if (past.route.deficient)
    out.add(
        "the lagged past of y has deficient rank, as with a noise-free signal or a delayed copy of a "
        "channel, so ridge = ",
        past.route.ridge, " was used");
  if (!past.route.deficient && past.route.condition > kAlmostDeficient && past.route.ridge == 0)
    out.add(
        "the lagged past of y is all but dependent, as after a steep low-pass filter; ridge = 1e-6 is "
        "faster, and often decodes better");
  if (!past.route.qr && past.route.condition >= kCholeskyLimit)
    out.add(past.route.reason, ", so Cholesky keeps few digits; use factorization \"auto\" or \"qr\"");
  const WindowShape& shape = past.hankel->data.shape;
  const Index windows = past.hankel->sums.count;
  const Index q = shape.regressors();
  if (t.options.ridge > 0 || windows >= 2 * q) return;
  const std::string few = text("there are only ", counted(windows, "window"), " for ", q, " regressors, so ");
  if (windows > q)
    out.add(few, "the model will overfit; choose a ridge (try 0.3) or lower horizon");
  else
    out.add(few, "ridge = ", past.route.ridge, " was used; choose a ridge, lower horizon, or give well over ",
            q + shape.length(), " samples");
}

void warn_of_dynamics(Warnings& out, const Dynamics& d, Direction direction) {
  if (d.added_noise > 0)
    out.add("the ", model_name(direction), "'s noises admit no stable predictor, so ", d.added_noise,
            " of the variance of each state and channel was added to Q and R");
  if (d.identified.empty_states > 0)
    out.add("the data's rank leaves ", d.identified.empty_states, " of the ", model_name(direction), "'s ",
            d.predictor->nx, " states empty; lower nx or n1");
}

/// The backward model's A is never run without its gain, so only the forward one's radius matters.
void warn_of_instability(Warnings& out, const Dynamics& d) {
  const double excess = d.radius_A() - 1;
  if (excess < kRadiusRounding) return;
  out.add(kUnstable, "A has spectral radius ", excess < 1e-3 ? text("1 + ", excess) : text(1 + excess),
          ". Its estimates from complete data hold, since its predictor is stable, but forecasts, and "
          "estimates in gaps, may run away; the option stable gives a stable A and the same decoders");
}

/// For `count` columns from `first`, which an SVD weighs against one another.
void warn_of_units(Warnings& out, const Training& t, const Screened& data, Index first, Index count) {
  const Vec deviations = data.deviations.segment(first, count);
  Index least = 0;
  Index greatest = 0;
  const double ratio = deviations.maxCoeff(&greatest) / deviations.minCoeff(&least);
  if (t.options.standardize || !units_are_unlike(deviations)) return;
  const Channel large = channel_in_use(t, data, first + greatest);
  out.add("the spread of ", large.name, "'s ", large.label(), " is ", ratio, " times that of its ",
          channel_in_use(t, data, first + least).label(),
          ", and the fit weighs channels by their units; use standardize to weigh them equally");
}

void warn_of_poor_inputs(Warnings& out, const Hankel& hankel) {
  Indices inputs = hankel.data.shape.regressor_entries(Direction::forward);
  inputs.resize(hankel.data.shape.inputs());
  if (inputs.empty()) return;
  // A step is rich enough, and leaves each lag only one sample of its own: 1 / windows of its variance.
  const double tolerance = std::min(1e-10, 0.01 / double(hankel.sums.count));
  const Index rank =
      size_of(pivoted_cholesky(hankel_products(hankel.sums, inputs, inputs), tolerance).pivots);
  if (rank < size_of(inputs))
    out.add(
        "u is too poor to identify the system: its ", inputs.size(), " lagged values have rank ", rank,
        ", as with a few sinusoids or a delayed copy. B, Dy and Dz hold only for inputs like this one; use "
        "steps, pulses or noise");
}

}  // namespace

bool units_are_unlike(const Vec& deviations) {
  return deviations.maxCoeff() > kUnlikeUnits * deviations.minCoeff();
}

std::vector<std::string> without_instability(std::vector<std::string> warnings) {
  const auto of_instability = [](const std::string& warning) { return warning.rfind(kUnstable, 0) == 0; };
  warnings.erase(std::remove_if(warnings.begin(), warnings.end(), of_instability), warnings.end());
  return warnings;
}

Indices short_trials(const Training& t, const Screened& data) {
  Indices found;
  for (Index k = 0; k < size_of(t.trials); ++k)
    if (t.trials[k].length() < data.shape.length()) found.push_back(k);
  return found;
}

std::vector<std::string> gather_warnings(const Training& t, const Fitted& fitted) {
  const Forward& forward = fitted.forward;
  const Screened& data = forward.data();
  const Orders& orders = forward.orders;
  Warnings out;
  out.add_if_any(find_artefacts(t, data));
  warn_of_set_aside(out, data, "y", t.recording.y, "Decoders still take all of y");
  warn_of_set_aside(out, data, "z", t.recording.z, "It is still decoded");
  warn_of_set_aside(out, data, "u", t.recording.u,
                    "The effect of such an input cannot be identified, and is taken as zero");
  warn_of_short_trials(out, t, data);
  warn_of_gaps(out, data);
  warn_of_flat_lags(out, t, data);
  out.add_each(orders.warnings);
  out.add_each(initial_state_warnings(fitted));
  warn_of_projection(out, t, *forward.past);
  warn_of_dynamics(out, forward.dynamics, Direction::forward);
  warn_of_instability(out, forward.dynamics);
  if (orders.nx > orders.n1) warn_of_units(out, t, data, 0, data.shape.ny);
  if (orders.n1 > 0 || size_of(data.shape.z_independent) > orders.nx)
    warn_of_units(out, t, data, data.reading.ns(), data.shape.nz);
  warn_of_poor_inputs(out, forward.hankel());
  out.add_if_any(find_feedback(forward.hankel()));
  out.add_if_any(find_faint_channels(t, fitted));
  out.add_if_any(find_drift(t, fitted));
  if (const std::optional<BackwardFit>& backward = fitted.backward) {
    if (backward->route.deficient)
      out.add("the backward model's lagged past has deficient rank, so ridge = ", backward->route.ridge,
              " was used");
    warn_of_dynamics(out, backward->dynamics, Direction::backward);
  }
  return out.all;
}

}  // namespace psidx
