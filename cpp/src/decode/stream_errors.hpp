// A stream's error bars, its innovation and how surprising that is. Only the constructor allocates.
#pragma once

#include <optional>

#include "model/sums.hpp"
#include "psidx/model.hpp"
#include "steps/error_bars.hpp"
#include "steps/innovations.hpp"

namespace psidx {

class StreamErrors {
 public:
  /// The model's data must outlive this.
  explicit StreamErrors(const Model& model);
  StreamErrors(const StreamErrors&) = delete;
  StreamErrors& operator=(const StreamErrors&) = delete;

  /// For a filter that has just been reset, to a state that is `known` or not.
  void reset(const KalmanFilter& filter, bool known);
  /// `sample` is [y; u], centred and with NaN where y is missing.
  void after_update(const GapFilter& filter, const Element& e, const double* sample);
  void after_prediction(const KalmanFilter& filter);
  /// From a file, so it checks them.
  void restore(const Mat& U, const Vec& saved_values);

  [[nodiscard]] static Index width(const Model& model) { return 2 * model.nz() + model.ny() + 1; }
  [[nodiscard]] View filtered_std() const { return {values.data(), 1, nz_}; }
  [[nodiscard]] View predicted_std() const { return {values.data() + nz_, 1, nz_}; }
  [[nodiscard]] View innovation() const { return {values.data() + 2 * nz_, 1, values.size() - 2 * nz_ - 1}; }
  [[nodiscard]] double nis() const { return values[values.size() - 1]; }

  Vec values;  // those four, in that order
  StartError start;

 private:
  StreamErrors(const Model& model, const TrainingSums& sums);

  const Indices& channels_;
  Index nz_;
  bool settled_ = false, as_before_ = false;
  Mat Sp_;  // empty if the filter estimates the first state
  ErrorReadout filtered_, predicted_;
  SampleErrors of_filtered_, of_predicted_;
  std::optional<InnovationDensity> density_;  // absent where given parameters make Se singular
  Vec innovation_;
};

}  // namespace psidx
