#include "fit/validate.hpp"

#include <algorithm>
#include <cmath>

#include "base/errors.hpp"
#include "base/machine.hpp"
#include "passes/runner.hpp"

namespace psidx {
namespace {

void require_at_least(const char* name, Index value, Index least, const char* why = "") {
  if (value < least) refuse(name, " is ", value, ", but must be at least ", least, why);
}

void require_options(const FitOptions& o, bool has_z) {
  constexpr const char* kShift = ", since A comes from shifting the future by one sample";
  require_at_least("nx", o.nx, 1);
  if (o.nx > 1000000) refuse("nx is ", o.nx, ", but no machine could hold over a million states; lower it");
  require_at_least("horizon", o.horizon, 2, kShift);
  require_at_least("z_horizon", o.z_horizon.value_or(2), 2, kShift);
  require_at_least("filter_horizon", o.filter_horizon, 1);
  require_at_least("n1", o.n1.value_or(0), 0);
  if (o.n1.value_or(0) > o.nx)
    refuse("n1 is ", *o.n1, ", but cannot exceed nx = ", o.nx,
           ": it counts those of the states that come from z");
  if (!has_z && o.n1.value_or(0) > 0)
    refuse("n1 is ", *o.n1, ", but there is no z to learn those states from");
  if (!(o.ridge >= 0 && o.ridge <= 1e12)) refuse("ridge is ", o.ridge, ", but must be from 0 to 1e12");
  require_execution(o.execution);
}

/// A shifted observability matrix has one block row less than the future, and needs full column rank.
void check_order(const char* order, Index value, const char* signal, Index channels, const char* horizon,
                 Index rows, std::vector<std::string>& warnings) {
  const Index most = channels * (rows - 1);
  if (value <= most) return;
  const std::string message =
      text(order, " is ", value, ", but ", horizon, " = ", rows, " with ",
           counted(channels, "usable channel"), " of ", signal, " carries at most ", most,
           "; lower it, or raise ", horizon, " to ", (value - 1) / channels + 2);
  if (value > most + channels) refuse(message);
  warnings.push_back(message + ". As it is, A is not fully determined");
}

}  // namespace

WindowShape shape_of(const FitOptions& o, const Recording& r) {
  const Index nz = channels_of(r.z);
  return {channels_of(r.y), channels_of(r.u), nz, o.horizon,
          nz > 0 ? o.z_horizon.value_or(o.horizon) : o.horizon};
}

Index count_windows(const Indices& lengths, Index window) {
  Index count = 0;
  for (Index n : lengths) count += std::max<Index>(0, n - window + 1);
  return count;
}

void validate(const FitOptions& o, const Recording& r) {
  require_options(o, !r.z.trials.empty());
  require_recording(r);
  const WindowShape shape = shape_of(o, r);
  const Indices lengths = lengths_of(r.y);
  const Index samples = total(lengths), longest = *std::max_element(lengths.begin(), lengths.end());
  const auto require_time_first = [&](const char* name, Index channels) {
    if (samples < channels)
      refuse(name, " has only ", counted(samples, "sample"), " of ", channels,
             " channels; time must be the first axis, so transpose it if it has channels first");
  };
  require_time_first("y", shape.ny);
  if (shape.nz > 0 && longest < shape.ny && r.y.trials.size() == 1) require_time_first("z", shape.nz);
  require_memory(shape, o.nx, o.factorization == Factorization::qr);
  require_windows(count_windows(lengths, shape.length()), 0, o.nx, shape, lengths);
  if (o.filter_horizon > shape.length())
    refuse("filter_horizon is ", o.filter_horizon, ", but cannot exceed a window's ", shape.length(),
           " samples; raise horizon");
  std::vector<std::string> unused;
  static_cast<void>(checked_n1(o, shape, unused));
}

Index checked_n1(const FitOptions& o, const WindowShape& s, std::vector<std::string>& warnings) {
  const Index n1 = o.n1.value_or(std::min(o.nx, s.nz * (s.z_horizon - 1)));
  check_order("n1", n1, "z", s.nz, o.z_horizon ? "z_horizon" : "horizon", s.z_horizon, warnings);
  check_order("nx - n1", o.nx - n1, "y", s.ny, "horizon", s.horizon, warnings);
  if (const Index past = s.horizon * (s.ny + s.nu); o.nx > past)
    refuse("nx is ", o.nx, ", but the past of a window holds only ", past, " values (horizon = ", s.horizon,
           " with ", counted(s.ny + s.nu, "usable channel"), "); lower nx or raise horizon");
  return n1;
}

void require_windows(Index windows, Index lost, Index nx, const WindowShape& s, const Indices& lengths) {
  // The regression for A has the states and the inputs as regressors, and needs a residual.
  const Index needed = nx + s.length() * s.nu + 2, w = s.length();
  if (windows >= needed) return;
  const Index longest = *std::max_element(lengths.begin(), lengths.end());
  refuse("too few samples: horizon = ", s.horizon, " takes windows of ", w, " samples, and nx = ", nx,
         s.nu > 0 ? " with " + counted(s.nu, "input") : "", " needs at least ", needed, " of them (",
         needed + w - 1, " samples in one trial), but ", counted(total(lengths), "sample"), " in ",
         counted(size_of(lengths), "trial"), lengths.size() > 1 ? text(" of at most ", longest) : "",
         " give ", windows, lost > 0 ? text(" after missing samples take ", lost) : "",
         "; lower horizon or nx, or give more data",
         longest < s.ny ? ". If the trials have channels first, transpose them" : "");
}

void require_memory(const WindowShape& s, Index nx, bool qr) {
  const double i = double(s.horizon), iz = double(s.z_horizon), w = i + std::max(i, iz), ny = double(s.ny);
  const double d = ny + double(s.nu + s.nz), q = w * double(s.nu) + (i + 1) * ny, x = std::min(double(nx), q);
  // A factor for each direction and an SVD's copy; the lagged sums and their spectra; the states' sums.
  double doubles =
      2.5 * q * (q + i * ny + iz * double(s.nz)) + 6 * w * d * d + 60 * x * x + 8192 * (d + 4 * x);
  if (qr) doubles += 2 * w * d * w * d;
  if (8 * doubles <= allowed_memory()) return;
  refuse("horizon = ", s.horizon, s.z_horizon > s.horizon ? text(" and z_horizon = ", s.z_horizon) : "",
         " on ", counted(s.ny + s.nu + s.nz, "channel"), " would need about ", 8e-9 * doubles,
         " GB of memory", qr ? " by QR" : "", ", but this machine allows ", 1e-9 * allowed_memory(),
         " GB; memory grows with the square of horizon times channels, so lower either");
}

}  // namespace psidx
