#include "fit/fit.hpp"

namespace psidx {
namespace {

/// The condition of the Gram matrix past which QR keeps under five digits.
constexpr double kAlmostDeficient = 1e22;

/// For a column of the reading.
Channel channel_in_use(const Fit& fit, Index column) {
  return channel_at(fit.recording(), fit.data().columns[column]);
}

void warn_of_set_aside(Warnings& out, const Hankel& data, const char* name, const Signal& signal,
                       const char* consequence) {
  std::vector<std::string> parts;
  for (const SetAside& s : data.set_aside)
    if (s.signal == name) parts.push_back(channel_label(signal, s.channel) + " is " + s.reason);
  if (!parts.empty())
    out.add("set_aside", "set aside from ", name, ": ", listed(parts, "; "), ". ", consequence);
}

void warn_of_short_trials(Warnings& out, const Fit& fit, const Hankel& data) {
  if (const Indices trials = short_trials(fit); !trials.empty())
    out.add(
        "short_trials", trials.size() > 1 ? "trials " : "trial ", listed(trials),
        ": too short for a window of ", data.shape.length(),
        " samples, and so used for the means and read-outs only; lower horizon to learn the dynamics from "
        "there too");
}

void warn_of_gaps(Warnings& out, const Hankel& data) {
  if (!data.reading.use_holes) return;
  const Gaps& gaps = data.gaps;
  const Coverage& c = gaps.coverage;
  std::vector<std::string> cures;
  if (gaps.y_holes > 0)
    cures.push_back(counted(gaps.y_holes, "cell") + " of y were filled from a first model");
  if (gaps.z_holes > 0)
    cures.push_back(counted(gaps.z_holes, "cell") + " of z were made up for by weighting the rest");
  const bool scattered = 2 * c.whole_windows * c.rows < c.windows * c.whole_rows;
  out.add("missing", scattered ? "scattered missing samples" : "missing samples", " would cost ",
          c.windows - c.whole_windows, " of ", counted(c.windows, "window"), ", so ", listed(cures, ", and "),
          "; this assumes that they are missing at random");
}

void warn_of_flat_lags(Warnings& out, const Fit& fit, const Hankel& data) {
  std::vector<std::string> named;
  for (Index j = 0; j < data.shape.ny; ++j)
    if (data.flat_lags.col(j).any()) named.push_back(channel_in_use(fit, j).label());
  if (!named.empty())
    out.add(
        "flat_lags", "some lags of y's ", listed(named),
        " never vary within the windows, as when a rare unit fires only near a trial's end or a gap; they "
        "were taken to hold noise of the channel's usual size");
}

void warn_of_projection(Warnings& out, const Fit& fit) {
  if (fit.route.deficient)
    out.add("rank",
            "the lagged past of y has deficient rank, as with a noise-free signal or a delayed copy of a "
            "channel, so ridge = ",
            fit.route.ridge, " was used");
  if (!fit.route.deficient && fit.route.condition > kAlmostDeficient && fit.route.ridge == 0)
    out.add("conditioning",
            "the lagged past of y is all but dependent, as after a steep low-pass filter; ridge = 1e-6 is "
            "faster, and often decodes better");
  if (!fit.route.qr && fit.route.condition >= kCholeskyLimit)
    out.add("conditioning", fit.route.reason,
            ", so Cholesky keeps few digits; use factorization \"auto\" or \"qr\"");
  const WindowShape& shape = fit.data().shape;
  const Index windows = fit.data().sums.count;
  const Index q = shape.regressors();
  if (fit.options.ridge > 0 || windows >= 2 * q) return;
  const std::string few = text("there are only ", counted(windows, "window"), " for ", q, " regressors, so ");
  if (windows > q)
    out.add("few_windows", few, "the model will overfit; choose a ridge (try 0.3) or lower horizon");
  else
    out.add("few_windows", few, "ridge = ", fit.route.ridge,
            " was used; choose a ridge, lower horizon, or give well over ", q + shape.length(), " samples");
}

void warn_of_dynamics(Warnings& out, const Dynamics& d, Direction direction) {
  if (d.added_noise > 0)
    out.add("added_noise", "the ", model_name(direction), "'s noises admit no stable predictor, so ",
            d.added_noise, " of the variance of each state and channel was added to Q and R");
  if (d.empty_states > 0)
    out.add("empty_states", "the data's rank leaves ", d.empty_states, " of the ", model_name(direction),
            "'s ", d.predictor->nx, " states empty; lower nx or n1");
}

void warn_of_repairs(Warnings& out, const Repairs& repairs) {
  std::vector<std::string> texts;
  for (const Repair& repair : repairs.done) texts.push_back(repair.text);
  if (!texts.empty())
    out.add("repairs", "repaired: ", listed(texts, "; "),
            ". With repair off, the data are taken as they are");
}

}  // namespace

Indices short_trials(const Fit& fit) {
  Indices found;
  for (Index k = 0; k < size_of(fit.trials); ++k)
    if (fit.trials[k].length() < fit.data().shape.length()) found.push_back(k);
  return found;
}

Warnings gather_warnings(const Fit& fit) {
  const Hankel& data = fit.data();
  Warnings out;
  warn_of_repairs(out, fit.repairs);
  warn_of_set_aside(out, data, "y", fit.recording().y, "Decoders still take all of y");
  warn_of_set_aside(out, data, "z", fit.recording().z, "It is still decoded");
  warn_of_set_aside(out, data, "u", fit.recording().u,
                    "The effect of such an input cannot be identified, and is taken as zero");
  warn_of_short_trials(out, fit, data);
  warn_of_gaps(out, data);
  warn_of_flat_lags(out, fit, data);
  out.add(fit.warnings);
  if (suffers_from_zero_start(fit))
    out.add(
        "initial_state",
        "y is so smooth or regular that starting from x = 0 may spoil the estimates near a trial's ends; try "
        "initial_state \"estimated\"");
  warn_of_projection(out, fit);
  warn_of_dynamics(out, fit.forward, Direction::forward);

  warn_of_inputs(out, data);

  if (fit.backward_route.deficient)
    out.add("rank",
            "the backward model's lagged past has deficient rank, so ridge = ", fit.backward_route.ridge,
            " was used");
  warn_of_dynamics(out, fit.backward, Direction::backward);
  return out;
}

}  // namespace psidx
