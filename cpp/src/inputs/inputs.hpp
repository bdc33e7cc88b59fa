// What a fit does about known inputs, beyond the identification itself.
#pragma once

#include "inputs/output_error.hpp"
#include "psid/stages.hpp"

namespace psidx {

/// Follows the option n_pre, moves the centres to the levels at rest, and follows focus and n3.
void refit_for_inputs(Fit& fit);

/// Refines A, B, Cy and Dy until u alone gives y as nearly as it can. A is then stable.
void refit_for_simulation(Fit& fit);

/// The largest modulus that a refined pole may have. The data cannot tell a slower one from an integrator.
[[nodiscard]] double slowest_pole(const Screened& data);

/// What a step of inputs/output_error.hpp needs of a simulation of y. The direct regressors are u and, if the
/// system's D has one more column, a constant.
struct OutputErrorSums {
  static constexpr Index kStretches = 16;

  /// The sum of [direct; e] features', over each of the equal stretches that the trials make end to end.
  /// Where y was not measured, e is zero.
  std::vector<Mat> products;
  Mat edges;                  // as in gram_of_features()
  Vec squares, counts;        // of e, by channel
  std::map<Index, Vec> ends;  // by piece: the features after it

  void merge(const OutputErrorSums& other);
  auto fields() { return std::tie(products, edges, squares, counts, ends); }
};

/// The reading is of y and u, with no halo.
struct OutputErrorRequest : Request {
  using Result = OutputErrorSums;
  using Request::Request;

  ModalSystem system;
  Mat x0;  // a row for each slice
  /// For the pieces inside a trial: the features at their starts, but for the direct ones. A scan finds them.
  std::map<Index, Vec> starts;
  /// The scan's first phase gives only the ends, and only of the pieces that their trials go on from.
  bool ends_only = false;

  [[nodiscard]] Index features() const { return system.states() * (system.nu() + 2) + system.D.cols(); }
  [[nodiscard]] const char* stage() const override { return "simulation"; }
  [[nodiscard]] WorkerPtr worker(const Assignment& assignment) const override;
  auto fields() { return std::tie(system, x0, starts, ends_only); }
  [[nodiscard]] double result_size() const override {
    const Index rows = OutputErrorSums::kStretches * (system.D.cols() + reading.ny()) + features();
    return ends_only ? 0 : double(rows) * double(features());
  }
};

/// Runs the scan, if the layout needs it, and then the request.
[[nodiscard]] OutputErrorSums sum_output_errors(const Runner& run, OutputErrorRequest request);

}  // namespace psidx
