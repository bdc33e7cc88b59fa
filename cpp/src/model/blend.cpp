#include "base/errors.hpp"
#include "model/data.hpp"
#include "steps/stabilise.hpp"

namespace psidx {
namespace {

void require_system(const System& s, Index inputs, Index outputs) {
  const Index n = s.nx();
  require_matrix("a blended system's A", view(s.A), n, n);
  require_matrix("a blended system's B", view(s.B), n, inputs);
  require_matrix("a blended system's Cz", view(s.Cz), outputs, n);
  require_matrix("a blended system's Dz", view(s.Dz), outputs, inputs);
}

void require_map(const StaticMap& map, Index nz) {
  if (!map) return;
  require_matrix("a static map's centre", view(map.centre), nz);
  require_matrix("a static map's shifts", view(map.shifts));
  require_matrix("a static map's slopes", view(map.slopes), nz, map.shifts.size());
  require_matrix("a static map's weights", view(map.weights), map.features(), nz);
  if (map.shifts.size() == 0) refuse("a static map has no features");
}

}  // namespace

std::vector<std::string> Blend::mapped_decoders() const {
  std::vector<std::string> names;
  if (predict_map) names.emplace_back("predict");
  if (filter_map) names.emplace_back("filter");
  if (smooth_map) names.emplace_back("smooth");
  return names;
}

Blend validated_blend(const ModelData& model) {
  Blend b = *model.blend;
  const ModelData& psid = model.psid->data();
  if (!psid.backward_predictor) refuse("a tuned model's PSID model must have a backward model");
  const Index nz = model.z_mean.cols();
  const double shares[] = {b.filter_share, b.smoother_share};
  require_matrix("PSID's shares", {shares, 1, 2});
  require_matrix("the smoother's offset", view(b.offset), nz);
  for (const System* s : {&b.past, &b.future}) require_system(*s, psid.forward_predictor->ns, nz);
  for (const StaticMap* map : {&b.predict_map, &b.filter_map, &b.smooth_map}) require_map(*map, nz);
  b.forward = std::make_shared<Predictor>(side_by_side(*psid.forward_predictor, b.past));
  b.backward = std::make_shared<Predictor>(side_by_side(*psid.backward_predictor, b.future));
  return b;
}

}  // namespace psidx
