// A learned model: its parameters, and its file.
#pragma once

#include <filesystem>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "psidx/matrix.hpp"
#include "psidx/report.hpp"

namespace psidx {

/// With the means removed, and in the data's own units and channels:
///
///   x[k+1] = A x[k] + B u[k] + w[k]          cov([w; v]) = [Q S; S' R]
///   y[k]   = Cy x[k] + Dy u[k] + v[k]
///   z[k|k] = Cz x[k|k-1] + Dz u[k] + CzKf e[k]
///
/// K is the steady-state Kalman gain, and Se the covariance of the innovation e. Sy = cov(y[k]) and
/// Gy = cov(x[k+1], y[k]) are those that the noise alone causes.
///
/// A fitted forward model's Q, R and S are those of psidx::noise. Where that refuses, and in a backward
/// model, they give the right K but are nearly those of x[k|k-1] itself. A ridge acts as more noise on y, so
/// R, Se and Sy are then larger than the data's.
struct StateSpace {
  Matrix A, B, Cy, Dy, Cz, Dz, K, CzKf, Q, R, S, Se, Sy, Gy;
};

struct ModelData;

/// Immutable, cheap to copy, and safe to use from several threads.
class PSIDX_API Model {
 public:
  explicit Model(std::shared_ptr<const ModelData> data);

  /// A model with known parameters. A, Cy, Q and R are needed, and S, B, Dy, Cz, Dz and the means are zero
  /// where empty. K and Se are given together, or solved for. Without CzKf, the filter and the smoother
  /// are those that the given noises imply.
  /// @throws std::invalid_argument for a wrong shape, or if there is no stable predictor.
  [[nodiscard]] static Model from_parameters(const StateSpace& parameters, View y_mean = {}, View z_mean = {},
                                             View u_mean = {});

  [[nodiscard]] Index nx() const;
  [[nodiscard]] Index ny() const;
  [[nodiscard]] Index nz() const;  // 0 if fitted without z
  [[nodiscard]] Index nu() const;
  /// Seconds between samples, if the fit was told.
  [[nodiscard]] std::optional<double> dt() const;

  /// The plain PSID model inside a tuned or a stable one, and otherwise this one.
  [[nodiscard]] Model psid() const;

  /// The first call solves for the noises: psidx/uncertainty.hpp.
  [[nodiscard]] const StateSpace& forward() const;
  /// The model of the recording reversed in time, or null if there is none.
  [[nodiscard]] const StateSpace* backward() const;
  /// @throws std::invalid_argument, saying why, where the filter gain is not identifiable.
  [[nodiscard]] const Matrix& Kf() const;

  /// Each is one row.
  [[nodiscard]] const Matrix& y_mean() const;
  [[nodiscard]] const Matrix& z_mean() const;
  [[nodiscard]] const Matrix& u_mean() const;
  /// Empty where the signal had no names.
  [[nodiscard]] const std::vector<std::string>& y_names() const;
  [[nodiscard]] const std::vector<std::string>& z_names() const;
  [[nodiscard]] const std::vector<std::string>& u_names() const;
  [[nodiscard]] const Report& report() const;

  /// Atomic: a failed or killed save leaves any old file whole.
  /// @throws std::filesystem::filesystem_error
  void save(const std::filesystem::path& path) const;
  /// @throws std::invalid_argument for a truncated, altered, foreign or newer file.
  /// @throws std::filesystem::filesystem_error if it cannot be read.
  [[nodiscard]] static Model load(const std::filesystem::path& path);
  /// The same bytes as the file.
  [[nodiscard]] std::string to_bytes() const;
  [[nodiscard]] static Model from_bytes(const std::string& bytes);

  /// Opaque outside the library.
  [[nodiscard]] const ModelData& data() const { return *data_; }

 private:
  std::shared_ptr<const ModelData> data_;
};

}  // namespace psidx
