// Decoding in real time.
#pragma once

#include "psidx/model.hpp"

namespace psidx {

struct StreamOptions {
  /// Give error bars, the innovation and its NIS too. A step then takes ny^2 more operations.
  bool errors = false;
  /// In samples. If set, y's mean is followed as it drifts, by an exponential average. Signals that are as
  /// slow as that are lost.
  std::optional<double> half_life;
  /// Also give z(k - lag | k), which is worth the wait where later samples tell much.
  Index lag = 0;
};

/// Steps a model's predictor and filter one sample at a time. Any split of a recording gives the estimates
/// of one call to psidx::decode. Use a stream from one thread at a time.
class PSIDX_API Stream {
 public:
  /// @throws std::invalid_argument for errors from a model that an earlier release fitted.
  explicit Stream(const Model& model, const StreamOptions& options = {});
  Stream(Stream&&) noexcept;
  Stream& operator=(Stream&&) noexcept;
  ~Stream();

  /// Takes y[k] (ny values, NaN where not measured) and, if the model has inputs, u[k]. Without `u_next`,
  /// predicted() leaves out the share of u[k + 1], as if it were at its mean.
  ///
  /// It neither allocates nor locks, unless it throws.
  /// @throws std::invalid_argument for an infinite value or a missing input; the stream is then unchanged.
  void step(const double* y, const double* u = nullptr, const double* u_next = nullptr);

  /// Each is one row, valid until the next step or reset.
  [[nodiscard]] View filtered() const;   // z(k | k)
  [[nodiscard]] View predicted() const;  // z(k + 1 | k)
  [[nodiscard]] View state() const;      // x(k + 1 | k)
  [[nodiscard]] View smoothed() const;   // z(k - lag | k); NaN for the first `lag` steps
  /// The same, with StreamOptions::errors. Those of sample k are NaN before the first step.
  /// @throws std::invalid_argument without that option.
  [[nodiscard]] View filtered_std() const;
  [[nodiscard]] View predicted_std() const;
  [[nodiscard]] View smoothed_std() const;
  [[nodiscard]] View innovation() const;  // y[k] - y(k | k - 1); NaN for a channel that was not read
  /// The normalised innovation squared, per value measured. It averages 1 while the model is right.
  [[nodiscard]] double nis() const;
  /// The model's, plus the drift that has been followed. A reset keeps that.
  [[nodiscard]] Matrix y_mean() const;
  [[nodiscard]] const StreamOptions& options() const;
  /// Steps since the last reset.
  [[nodiscard]] Index samples() const;
  [[nodiscard]] const Model& model() const;

  /// Starts a new trial, from the nx values of `x0` or as DecodeOptions does without.
  void reset(const double* x0 = nullptr);

  /// The model and the position, in the container of Model::save and with its guarantees.
  void save(const std::filesystem::path& path) const;
  [[nodiscard]] static Stream load(const std::filesystem::path& path);
  [[nodiscard]] std::string to_bytes() const;
  [[nodiscard]] static Stream from_bytes(const std::string& bytes);

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace psidx
