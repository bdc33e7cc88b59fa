#pragma once

#include <string>
#include <vector>

#include "psidx/matrix.hpp"

namespace psidx {

/// A channel that the identification did not use.
struct SetAside {
  std::string signal;  // "y", "z" or "u"
  Index channel = 0;
  std::string reason;
};

/// Something that a fit did to its data, and that the model goes on doing where it applies.
struct Repair {
  std::string kind;    // "far values", "units" or "drift"
  std::string signal;  // "y" or "z"; empty if it is both
  std::vector<Index> channels;
  std::vector<Index> trials, rows;  // of the first 1,000 rows with far values
  std::string text;
};

/// What a fit ran, and what it found doubtful. Figures are those of the forward model.
struct PSIDX_API Report {
  Index nx = 0, n1 = 0, horizon = 0, z_horizon = 0;
  Index samples = 0, trials = 0;
  Index windows_used = 0, windows_skipped = 0;  // skipped for missing samples
  std::vector<Index> short_trials;              // too short for one window
  std::vector<SetAside> set_aside;
  Index missing_cells = 0;  // of y and z
  Index filled_cells = 0;   // of y, refilled from a first model because whole windows were too few

  std::string factorization;  // "cholesky" or "qr"
  std::string factorization_reason;
  double condition = 0;  // estimate for the Gram matrix of the lagged past, scaled to a unit diagonal
  double ridge = 0;      // as used, which a fallback may have raised

  std::vector<double> singular_values_z, singular_values_y;  // stages 1 and 2: those kept, and a few more
  double radius_A = 0, radius_F = 0, riccati_residual = 0;
  /// On the training data, by channel of z; NaN for a constant one, and empty without that decoder.
  std::vector<double> r2_predict, r2_filter, r2_smooth, r2_forward_backward;

  std::vector<std::string> warnings;
  std::string initial_state;  // of each trial: "zero" or "estimated"
  bool stable = false;        // A was made stable, as asked or by tuning

  /// Of a tuned model, and otherwise empty or zero. Its nx counts all its states; n1, the horizons and the
  /// figures of the factorization are those of its PSID model.
  std::vector<double> cv_r2_predict, cv_r2_filter, cv_r2_smooth;  // held out, by channel of z
  double psid_share_filter = 0, psid_share_smooth = 0;            // PSID's weight in each blend
  std::vector<std::string> nonlinear;                             // the decoders that are not linear

  /// On the training data, by channel of y: one step ahead, and from u alone with each trial starting at
  /// x = 0. The first is empty for a fit with z and no inputs, and the second without inputs.
  std::vector<double> r2_predict_y, r2_simulate;
  std::string focus = "prediction";  // or "simulation"
  /// Whether that focus changed the model. It does not where the gain is within chance. A refined model's
  /// states are its modes, all fitted to y, so its n1 is 0.
  bool refined = false;
  Index n_pre = 0, n3 = 0;  // as asked, or zero. The n3 states are the last of nx.

  std::vector<std::string> warning_codes;  // one for each warning; empty text from an earlier release
  std::vector<Repair> repairs;

  /// How many times the call read the recording, overlaps included; 0 if it was given a summary.
  double reads = 0;
  Index summary_lags = 0;  // of the summary that stood in for further reads; 0 if all sums took passes

  /// A few lines for a person to read.
  [[nodiscard]] std::string summary() const;
};

}  // namespace psidx
