// The pass that runs a model, and sums what its read-outs are regressed on: steps/features.hpp.
#pragma once

#include "passes/reading.hpp"
#include "passes/recursions.hpp"
#include "steps/residual_sums.hpp"

namespace psidx {

/// Of the features [states, y, u, z, later u and z, 1]. One of the first two is empty.
struct RegressionSums {
  Mat gram;    // its upper triangle
  Mat factor;  // the R factor
  StateLags state_lags = {};

  void merge(const RegressionSums& other);
};

struct RegressionPass {
  using Result = RegressionSums;
  static constexpr const char* kStage = "read-outs";

  enum class Form {
    gram,
    state_rows,  // the same, but only the states' rows: the rest is known from the lagged sums
    factor,
  };

  Reading reading;
  Recursions recursions;
  Form form = Form::gram;
  bool whole_z = true;  // take only the usable rows that have all of z
  Index leads = 0;      // later samples of u and z; they need Form::factor
  Index known =
      0;  // a Gram matrix leaves out the products of this many states with themselves and the samples
  bool with_lags = false;  // also sum the StateLags of the whole windows

  [[nodiscard]] Index features() const {
    return recursions.state_width() + reading.width() + leads * (reading.nu() + reading.nz()) + 1;
  }
  [[nodiscard]] double result_size() const { return double(features()) * double(features()); }
};

}  // namespace psidx
