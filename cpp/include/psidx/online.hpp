// Decoding in real time.
#pragma once

#include "psidx/model.hpp"

namespace psidx {

/// Steps a model's predictor and filter one sample at a time. Any split of a recording gives the estimates
/// of one call to psidx::decode. Use a stream from one thread at a time.
class PSIDX_API Stream {
 public:
  explicit Stream(const Model& model);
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
