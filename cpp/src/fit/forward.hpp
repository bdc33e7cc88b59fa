// A forward model, and the passes that run it over the training data. A fit may weigh several.
#pragma once

#include "fit/dynamics.hpp"
#include "fit/projector.hpp"

namespace psidx {

/// What all of one fit's models share.
struct Setting {
  const Runner& runner;
  const Screened& screened;
  const FitOptions& options;
  Index n1;
  Index spare;  // singular values to report beyond those used

  [[nodiscard]] Vec z_spreads() const { return screened.spread.tail(size_of(screened.pass.z_channels)); }
  /// What the SVDs weigh channels of these spreads by.
  [[nodiscard]] Vec weights(const Vec& spreads) const;
  [[nodiscard]] Vec z_weights() const { return weights(z_spreads()); }
  [[nodiscard]] Identifier identifier(const Projection& projection, Index spare_values) const;
};

/// A projector's work for one ridge, which fits of any order can share.
struct Basis {
  Basis(Factored factored, const Setting& setting);

  double asked_ridge;
  Factored forward;
  Identifier identifier;
  std::optional<Factored> backward;
};

class Forward {
 public:
  /// Identifies the model. The setting must outlive this.
  Forward(const Setting& setting, std::shared_ptr<Projector> projector, std::shared_ptr<Basis> basis,
          double assumed_noise = 0);

  /// The model of the recording with y's holes filled from this one.
  [[nodiscard]] Forward refilled() const;
  /// The model for this ridge, which estimates each trial's first state.
  [[nodiscard]] Forward opened(double ridge) const;
  /// The same for y taken as free of noise: with next to no ridge, and about the levels that y and z swing
  /// about. An unfinished cycle puts the means off those, and the offset would cost a state. Not for a
  /// tolerant pass.
  [[nodiscard]] Forward exact() const;
  [[nodiscard]] bool start_is_open() const { return pass.forward.open_start(); }

  /// Runs `pass` for its sums, with this many later samples of u and z.
  [[nodiscard]] Features regress(Index leads = 0);
  /// Those of the forward model alone. An open start is estimated from the whole trial.
  [[nodiscard]] const Features& features();
  /// The same as the predictor or, if `update`, the filter has them, with no help from later samples.
  [[nodiscard]] const Features& causal_features(bool update);

  [[nodiscard]] const Setting& setting() const { return *setting_; }
  [[nodiscard]] Projector& projector() const { return *projector_; }
  [[nodiscard]] Basis& basis() const { return *basis_; }

  double assumed_noise;  // the share of each variance that the gains add to the identified noise
  Dynamics dynamics;
  std::vector<std::complex<double>> modes;  // A's eigenvalues
  Pass pass;                                // it keeps the surveys of its tracks from one run to the next

 private:
  void start_tracks();
  void open_start();
  [[nodiscard]] Features run(Pass& which, Index leads) const;

  const Setting* setting_;
  std::shared_ptr<Projector> projector_;
  std::shared_ptr<Basis> basis_;
  std::optional<Features> features_, causal_[2];
};

}  // namespace psidx
