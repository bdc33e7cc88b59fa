// Identification alone. It runs a fit's passes, so it lives above the other public steps.
#include "fit/fitter.hpp"
#include "psidx/steps.hpp"

namespace psidx::steps {

Identification identify(const Signal& y, const Signal& z, const FitOptions& options, const Signal& u) {
  const Recording recording{y, z, u};
  const Model model =
      Fitter(recording, local_runner(recording, options.execution)).fit(options, Extent::causal);
  const StateSpace& s = model.forward();
  return {s.A, s.B, s.Cy, s.Dy, s.Q, s.R, s.S, model.report().warnings};
}

}  // namespace psidx::steps
