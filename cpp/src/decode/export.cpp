#include "psidx/export.hpp"

#include "base/errors.hpp"
#include "decode/plan.hpp"

namespace psidx {

LinearSystem filter_system(const Model& model) {
  const ModelData& d = model.data();
  if (model.nz() == 0) refuse("this model was fitted without z, so it has no filter from y to z");
  if (map_of(model, Decoder::filter))
    refuse("this model's filter ends in a nonlinear map, so it is no linear system; tune without nonlinear");
  if (!d.dead.empty())
    refuse("this model reads its dead channels as missing, so its gain varies in time; fit without them");

  // The channels that were set aside get no gain.
  Indices used = d.channels;
  for (Index k = 0; k < model.nu(); ++k) used.push_back(model.ny() + k);
  const auto on_all = [&](const Mat& rows) {
    return to_matrix(
        scatter(rows.transpose(), range(0, rows.cols()), rows.cols(), used, model.ny() + model.nu()));
  };
  const Predictor& predictor = *d.forward_predictor;
  const Readout readout = readout_of(model, Decoder::filter);
  return {to_matrix(predictor.F), on_all(predictor.input_matrix), to_matrix(readout.on_states.transpose()),
          on_all(readout.on_samples)};
}

}  // namespace psidx
