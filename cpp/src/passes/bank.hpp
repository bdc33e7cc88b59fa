// The pass that runs a bank of filters both ways, and sums its features: steps/bank.hpp.
#pragma once

#include "passes/reading.hpp"
#include "passes/recursions.hpp"
#include "steps/bank.hpp"
#include "steps/readouts.hpp"

namespace psidx {

/// It takes the rows that have z and are in no long gap of y. The targets are [1, z, estimates].
struct BankPass {
  using Result = BankSums;
  static constexpr const char* kStage = "long past";

  Reading reading;        // its halo must cover the bank's memory
  Recursions recursions;  // without a filler, y's holes are left at the mean
  Readout estimates;      // of other decoders, to be compared with the bank's; there may be none
  Bank bank;
  bool whole_z = true;  // as in RegressionPass

  [[nodiscard]] double result_size() const {
    const double features = 2 * double(bank.size()) * double(reading.ns());
    return features * features;
  }
};

}  // namespace psidx
