// Two-stage PSID (Sani et al., 2021), with known inputs (Vahidi, Sani and Shanechi, 2024).
#pragma once

#include <map>

#include "linalg/decompose.hpp"

namespace psidx {

/// The sizes of a window. It holds `horizon` samples of past, and a future that is long enough for y and z.
struct WindowShape {
  Index ny = 0, nu = 0, nz = 0, horizon = 0, z_horizon = 0;

  [[nodiscard]] Index length() const { return horizon + std::max(horizon, z_horizon); }
  /// The regressors are [future inputs, latest first; past inputs; past y; y now].
  [[nodiscard]] Index future_inputs() const { return (length() - horizon) * nu; }
  [[nodiscard]] Index regressors() const { return length() * nu + (horizon + 1) * ny; }
  [[nodiscard]] Index later_y() const { return (horizon - 1) * ny; }
};

/// All that identification needs of the Hankel matrices, scaled to one window.
struct Projection {
  Mat factor;  // triangular factor of the regressors, with the coordinates of the later y
  Mat z;       // coordinates of z's future
};

struct Identified {
  Mat A, B, Cy, Dy, Q, R, S;
  Mat X, Sx;  // the windows' states: their coordinates and their covariance
  Vec singular_values_z, singular_values_y;
  Index empty_states = 0;  // asked for beyond the rank of the data
};

/// Identifies models of any order from one projection, sharing the singular vectors between them.
class Identifier {
 public:
  /// The SVDs weigh each channel of y and of z by its entry in the weights. `spare` is how many singular
  /// values to give beyond those used. The projection must outlive this.
  Identifier(const Projection& projection, WindowShape shape, Vec y_weights, Vec z_weights, Index spare);

  [[nodiscard]] Identified identify(Index nx, Index n1);
  /// The coefficients of a signal at the present sample, given as coordinates, on [states; inputs].
  [[nodiscard]] Mat read_out(const Identified& model, const Mat& now) const;

 private:
  struct States {
    Mat now, next;  // coordinates in rows, states in columns
  };

  [[nodiscard]] States extract(In future, const Vec& channel_weights, Index order, const States& known,
                               Svd& svd) const;
  [[nodiscard]] Mat oblique(Mat future, Index begin, Index end) const;
  [[nodiscard]] Mat regress(In source, In target) const;

  const Projection& projection_;
  WindowShape shape_;
  Vec y_weights_, z_weights_;
  Index spare_;
  Svd first_;
  std::map<Index, Svd> second_;  // by n1
};

}  // namespace psidx
