#include "evaluate/bank_folds.hpp"

#include <cmath>

#include "base/errors.hpp"
#include "base/machine.hpp"

namespace psidx {

BankPass bank_pass(const Training& t, const Screened& data, const Slices& trials, const Bank& bank) {
  BankPass pass{data.reading, {}, {}, bank, data.gaps.whole_z};
  Reading& r = pass.reading;
  const Index halo = std::max(bank.memory(), r.layout.halo);
  r.layout =
      Layout(trials, choose_chunk_rows(t.options.execution.chunk_rows, r.width(), t.options.nx, 0), halo);
  if (pass.whole_z)
    r.weights.resize(0);
  else
    r.weights.head(r.ns()).setOnes();
  return pass;
}

void require_bank_memory(const Bank& bank, Index channels, Index folds) {
  constexpr double kWorkingCopies =
      5;  // the total, a training set's, its factor, and a pass's sums and their scratch
  const double features = 2 * double(bank.size()) * double(channels);
  const double bytes = sizeof(double) * (double(folds) + kWorkingCopies) * features * features;
  if (bytes > allowed_memory())
    refuse("tuning on ", counted(channels, "channel"), " would need about ", 1e-9 * bytes,
           " GB of memory, but this machine allows ", 1e-9 * allowed_memory(),
           " GB; memory grows with the square of the channels, so use fewer, or use fit");
}

}  // namespace psidx
