#include "fit/plant.hpp"

#include <cmath>

#include "base/errors.hpp"
#include "decode/simulate.hpp"
#include "steps/feedback.hpp"

namespace psidx {
namespace {

/// An input with no effect simulates with an R2 a little under zero, but not under this.
constexpr double kPoorSimulation = -0.1;

double mean_of_known(const std::vector<double>& scores) {
  const auto all = Eigen::ArrayXd::Map(scores.data(), size_of(scores));
  return all.isNaN().select(0, all).sum() / double((!all.isNaN()).count());
}

}  // namespace

Model with_scores_of_y(const Training& t, const Model& model) {
  if (t.has_z() && model.nu() == 0) return model;
  const Execution& execution = t.options.execution;
  auto data = std::make_shared<ModelData>(model.data());
  Report& report = data->report;
  report.r2_predict_y = score_decoder(t.run, model, Decoder::predict_y, t.trials, execution).r2();
  if (model.nu() == 0) return Model(std::move(data));

  report.r2_simulate = simulation_r2(t.run, model, Outputs::y, t.trials, execution);
  const double score = mean_of_known(report.r2_simulate);
  // With z, the aim is to decode it, and the report's figure is enough.
  if (!t.has_z() && score < kPoorSimulation)
    report.warnings.push_back(
        text("from u alone and x = 0, the model simulates its training data with an R2 of ", score,
             t.options.focus == Focus::prediction
                 ? "; to simulate or to design a controller, fit with focus \"simulation\""
                 : "; unless the trials start far from rest, try another nx"));
  return Model(std::move(data));
}

std::string find_feedback(const Hankel& hankel) {
  const Screened& data = hankel.data;
  if (data.shape.nu == 0) return "";
  const bool mirrored = y_mirrors_u(hankel.sums, data.shape, data.deviations);
  if (!mirrored && !shows_feedback(hankel.sums, data.shape, data.deviations)) return "";
  return text(mirrored ? "y is all but a multiple of u" : "y's past predicts u beyond what u's own past does",
              ", as when u is computed from y in a closed loop. A and B are then biased, and so is a "
              "simulation, though the decoders hold under the same feedback. To identify the plant, record "
              "it in open loop");
}

}  // namespace psidx
