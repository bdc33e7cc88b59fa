#include "fit/doubts.hpp"

#include "base/errors.hpp"

namespace psidx {

void warn_of_units(Report& report, const Recording& recording, const Screened& screened) {
  const auto check = [&](const char* name, const Signal& signal, const Indices& channels,
                         const Vec& spreads) {
    Index least = 0, greatest = 0;
    const double ratio = spreads.maxCoeff(&greatest) / spreads.minCoeff(&least);
    if (ratio <= 100) return;
    report.warnings.push_back(
        text("the spread of ", name, "'s ", channel_label(signal, channels[greatest]), " is ", ratio,
             " times that of its ", channel_label(signal, channels[least]),
             ", and the fit weighs channels by their units; use standardize to weigh them equally"));
  };
  const Pass& pass = screened.pass;
  if (report.nx > report.n1) check("y", recording.y, pass.y_channels, screened.spread.head(pass.ny()));
  if (report.n1 > 0 || screened.shape.nz > report.nx)
    check("z", recording.z, pass.z_channels, screened.spread.tail(size_of(pass.z_channels)));
}

void warn_of_instability(Report& report) {
  const double excess = report.radius_A - 1;
  if (excess < 0) return;
  report.warnings.push_back(
      text("the model is unstable: A has spectral radius ",
           excess < 1e-3 ? text("1 + ", excess) : text(1 + excess),
           ". Its estimates stay finite, since its predictor is stable, but do not simulate it; remove "
           "drift from the data, lower nx or use a ridge"));
}

void warn_of_poor_inputs(Report& report, Index rank, Index full) {
  if (rank == full) return;
  report.warnings.push_back(
      text("u is too poor to identify the system: its ", full, " lagged values have rank ", rank,
           ", as with a few sinusoids or a delayed copy. B, Dy and Dz hold only for inputs like "
           "this one; use steps, pulses or noise"));
}

}  // namespace psidx
