// Two-stage PSID (Sani et al., 2021).
//
// a / b is the projection of a on b. A trailing - drops a future's first sample, or the last block row of an
// observability matrix O.
//
//   Stage 1   Zf / Yp = U s V'      Oz = U sqrt(s), to rank n1
//             X1 = pinv(Oz) (Zf / Yp)      X1next = pinv(Oz-) (Zf- / Yp+)
//   Stage 2   the same for the other nx - n1 states, X2, on what X1 leaves of Yf
//   A, Cy     the regressions of Xnext and y[k] on X = [X1; X2], where X2 may not drive X1
//   Q, R, S   the covariances of what those leave
//
// With inputs the whole window is factored in the order of time, so that its coordinates are the innovations
// of u and y. Nothing is then regressed on a later input, which in a closed loop would hold its noise.
//
//   F / Yp    becomes the free response: what the past makes of F, were u zero from k on
//   Xnext     is X's own weights on the past, one sample later
//   A, B      the regression of Xnext on [X; u[k]] and y[k]'s innovation, to which u[k] may react
//
// All of it is done on coordinates (psid/projection.hpp), which have the same inner products as the windows.
#pragma once

#include "psid/projection.hpp"

namespace psidx {

struct Identified {
  System system;  // A, B, Cy, Dy, Q, R and S
  Mat X, Sx;      // the windows' states: their coordinates and their covariance
  Vec singular_values_z, singular_values_y;
  Index empty_states = 0;  // asked for beyond the rank of the data
  Mat X_next = {};
};

/// An identified system with its Kalman predictor.
struct Dynamics : Identified {
  Shared<Predictor> predictor;
  /// Shares of each state's and channel's variance that the predictor's Q and R have beyond the identified
  /// ones.
  double assumed_noise = 0;  // as asked
  double added_noise = 0;    // because there was no stable predictor without
  Eigenvalues modes = {};    // of A; of the forward model only

  [[nodiscard]] double radius_A() const;
};

/// What an SVD multiplies channels of these standard deviations by.
[[nodiscard]] Vec channel_weights(const FitOptions& options, const Vec& deviations);

/// Identifies systems of any order from one projection. They share singular vectors, so ask for the largest
/// order first.
class Identifier {
 public:
  /// The projection and `z`, the coordinates of its target, must outlive this. `spare` is how many singular
  /// values to give beyond those used.
  Identifier(const Projection& projection, In z, const Screened& data, const FitOptions& options,
             Index spare = 0);

  [[nodiscard]] Identified identify(Index nx, Index n1);

 private:
  struct States {
    Mat now, next;  // coordinates in rows, states in columns
  };

  /// One stage: `order` states from what the `known` ones leave of a future. `svd` is computed if it is
  /// short.
  [[nodiscard]] States extract_states(const Coordinates& future, const Vec& channel_weights, Index order,
                                      const States& known, Svd& svd) const;
  [[nodiscard]] Svd svd_of_rest(const Coordinates& future, const Vec& weights, In known, In explained,
                                Index order) const;
  [[nodiscard]] Mat free_response(In coordinates, const Indices& future) const;

  In factor_;
  WindowShape shape_;
  Mat free_y_, free_z_;  // with inputs
  Coordinates y_, z_;
  Vec y_weights_, z_weights_;
  Index spare_;
  Svd stage1_;
  std::map<Index, Svd> stage2_;  // by n1
};

/// Q, R and S for a system whose A, B, Cy and Dy are given. The states are read, through its own
/// observability matrix, from what the future inputs leave of Yf. `weights` multiply y's channels for that.
[[nodiscard]] Identified identify_noise(System system, const Mat& factor, const WindowShape& shape,
                                        const Vec& weights);

/// [C D]' in signal[k] = C x[k] + D u[k], by regression on the windows' states X. `signal` is coordinates.
[[nodiscard]] Mat regress_on_windows(const Mat& factor, const WindowShape& shape, const Mat& X,
                                     const Mat& signal);

/// By channel of [y, u, z]: how far from the centres the model rests. A record that ends
/// in another state than it began in, such as a step test, has its means elsewhere.
[[nodiscard]] Vec levels_at_rest(const Identified& found, const Mat& factor, const Hankel& hankel);

/// Solves the Riccati equation. Where the identified noises admit no stable predictor, it adds as little
/// noise as will do.
[[nodiscard]] Dynamics solve_gain(Identified identified, const Hankel& hankel, Direction direction,
                                  double assumed_noise = 0);

/// "model" or "backward model", for messages.
[[nodiscard]] const char* model_name(Direction direction);

}  // namespace psidx
