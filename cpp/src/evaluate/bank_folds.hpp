// A bank's features, summed by fold.
#pragma once

#include "evaluate/folds.hpp"
#include "fit/screen.hpp"

namespace psidx {

/// The pass over these trials for the screened channels, with no other decoder's estimates yet.
[[nodiscard]] BankPass bank_pass(const Training& training, const Screened& data, const Slices& trials,
                                 const Bank& bank);

/// Refuses a bank whose Gram matrices, one for each of this many folds, would not fit in this machine's
/// memory.
void require_bank_memory(const Bank& bank, Index channels, Index folds);

}  // namespace psidx
