// The steady-state Kalman predictor and its backward sweep, on complete data. With s[k] = [y[k]; u[k]]:
//
//   e[k]      = y[k] - Cy x[k|k-1] - Dy u[k]
//   x[k+1|k]  = A x[k|k-1] + B u[k] + K e[k]  =  F x[k|k-1] + [K, B - K Dy] s[k],      F = A - K Cy
//   lambda[k] = F' lambda[k+1] + Cy' Se^-1 e[k+1],      lambda = 0 at a trial's last sample
//
// The adjoint lambda holds all that later samples say about the state.
#pragma once

#include "kalman/system.hpp"
#include "psidx/signal.hpp"

namespace psidx {

/// A tenth of the rounding error of a double.
constexpr double kForgotten = 1e-17;

/// What the loops over samples need.
struct SteadyLoop {
  Mat F, Ft;
  /// Samples are rows, so these are transposed, (ns, nx).
  Mat input_matrix;        // [K, B - K Dy]'
  Mat information_matrix;  // (Cy' Se^-1 [I, -Dy])'
  Mat J;                   // Cy' Se^-1 Cy: the information on the state in one sample
  Index memory = 0;        // steps after which the start is forgotten to rounding
  Index shown = 0;         // y shows only this many leading states, so the others' adjoints are zero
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

  /// Whether a linear map of the state, given transposed, leaves no more than this share of it.
  [[nodiscard]] bool forgets(const Mat& map_transposed, double share = kForgotten) const;
  /// The least power of such a map that forgets, to about one part in 16.
  [[nodiscard]] Index memory_of(const Mat& map_transposed, double share = kForgotten) const;
};

/// A predictor whose states are those of `predictor` and then those of another system. That system is driven
/// by [y, u] and, through `on_x`, by the first states. It changes no innovation, and its adjoints are zero.
[[nodiscard]] Predictor augmented(const Predictor& predictor, const System& other, In on_x = View());

[[nodiscard]] inline Direction opposite(Direction direction) {
  return direction == Direction::forward ? Direction::backward : Direction::forward;
}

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

/// Fills lambda for complete `samples`, given their predicted states x. `direction` is the predictor's, and a
/// stretch's start is lambda where the predictor leaves it. lambda needs spare rows as in predict_states().
void sweep_adjoints(const SteadyLoop& loop, Direction direction, In samples,
                    const std::vector<Stretch>& stretches, In x, Out lambda);

/// What one sample, or a stretch of them, does to the state x before it (Sarkka and Garcia-Fernandez, 2021):
///
///   the samples' likelihood is proportional to exp(eta' x - x' J x / 2)
///   the state after them is N(F x + b, C)
struct Element {
  Mat Ft, J, C;  // C is empty if it is zero
  Vec b, eta;
  Index pattern = 0;  // if not 0, samples that follow one another with this number have the same F, J and C

  Index length = 1;  // the rows that a filter takes with it
  Mat root = {};     // unless empty, J = root' root, with under half as many rows as J

  auto fields() { return std::tie(Ft, J, C, b, eta); }
};

}  // namespace psidx
