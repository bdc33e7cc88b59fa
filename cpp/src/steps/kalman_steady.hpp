// The steady-state Kalman predictor, on complete data. With s[k] = [y[k]; u[k]]:
//
//   e[k]     = y[k] - Cy x[k|k-1] - Dy u[k]
//   x[k+1|k] = A x[k|k-1] + B u[k] + K e[k]  =  F x[k|k-1] + [K, B - K Dy] s[k],      F = A - K Cy
#pragma once

#include "psidx/signal.hpp"
#include "steps/system.hpp"

namespace psidx {

/// What the loops over samples need.
struct SteadyLoop {
  Mat F, Ft;
  /// Samples are rows, so these are transposed, (ns, nx).
  Mat input_matrix;        // [K, B - K Dy]'
  Mat information_matrix;  // (Cy' Se^-1 [I, -Dy])'
  Mat J;                   // Cy' Se^-1 Cy: the information on the state in one sample
  Index memory = 0;        // steps after which the start is forgotten to rounding
};

/// A model in innovation form, on the channels in use.
struct Predictor : SteadyLoop {
  /// It needs A, B, Cy and Dy of the system, and K and Se of the gains.
  /// @throws NumericalError if F is not stable, unless y has no channels: it then only simulates.
  Predictor(System of, Gains with, Vec variance_of_y, Mat initial_covariance = {});

  System system;
  Gains gains;
  Vec y_variance;
  /// The covariance of a trial's first state, which is then estimated like a missing sample. Empty if that
  /// state is taken as zero.
  Mat P0;

  Index nx, ny, ns;  // ns = ny + nu
  Mat J_total;       // J + F' J F + ..: the information in one sample and all later ones
  Vec state_std;     // each state's size, which frees tolerances of units

  /// Whether a linear map of the state, given transposed, leaves nothing above rounding.
  [[nodiscard]] bool forgets(const Mat& map_transposed) const;
  /// The least power of such a map that forgets, to about one part in 16.
  [[nodiscard]] Index memory_of(const Mat& map_transposed) const;
};

/// Rows of a chunk that follow one another in time, and a recursion's value at the first that it meets.
struct Stretch {
  Index at, rows;
  const Vec* start;  // null or empty for zero
};

/// Runs row[next] += row[this] transition within each stretch, from its start. `direction` is the way that
/// the recursion runs through the rows, which hold its input beforehand. It forgets within `memory` steps.
void run_recursion(const Mat& transition, Index memory, Direction direction,
                   const std::vector<Stretch>& stretches, Out rows);

/// `rows` moved one row along this direction, so that what sample k gives lands where the next step needs it.
[[nodiscard]] Out next_rows(Out rows, Direction direction);

/// A recursion leaves its last input term in the spare row past the end. This is its value there.
[[nodiscard]] Vec past_the_end(const Mat& transition_transposed, Direction direction, Out rows);

/// Fills x with x[k|k-1] for the rows of `samples`. x needs a spare row on either side; the one past the end
/// is left holding the last sample's input term.
void predict_states(const SteadyLoop& loop, Direction direction, In samples,
                    const std::vector<Stretch>& stretches, Out x);

}  // namespace psidx
