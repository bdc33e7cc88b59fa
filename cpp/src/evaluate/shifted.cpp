#include "evaluate/shifted.hpp"

#include "base/errors.hpp"
#include "model/data.hpp"
#include "passes/recording.hpp"
#include "psidx/decode.hpp"

namespace psidx {

ShiftedModel fit_shifted(const Signal& y, const Signal& z, FitOptions options) {
  if (z.trials.empty()) refuse("z is missing, but the shifted baseline is trained to estimate it");
  Recording r{y, z, {}};
  require_recording(r);
  for (Trial& trial : r.y.trials) trial = trial.slice(std::min<Index>(1, trial.samples), trial.samples);
  for (Trial& trial : r.z.trials) trial = trial.slice(0, std::max<Index>(0, trial.samples - 1));
  options.backward = Backward::none;
  try {
    return {fit(r.y, r.z, options)};
  } catch (const NumericalError&) {
    throw;
  } catch (const std::invalid_argument& error) {
    refuse(error.what(), " (the shift drops y's first sample and z's last in each trial)");
  }
}

Model moved_back(const Model& predictor) {
  if (predictor.nu() > 0) refuse("the shifted baseline does not take a model with inputs");
  ModelData data = predictor.psid().data();
  const StateSpace s = data.forward;
  data.forward.Cz = to_matrix(mul(s.Cz, s.A));
  data.forward.CzKf = to_matrix(mul(s.Cz, s.K));
  return validated(std::move(data));
}

Matrix filter(const ShiftedModel& model, View y) { return filter(moved_back(model.predictor), y); }

}  // namespace psidx
