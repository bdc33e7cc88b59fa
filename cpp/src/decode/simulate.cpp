#include "decode/simulate.hpp"

#include <cmath>

#include "base/errors.hpp"

namespace psidx {
namespace {

EstimatesPass simulation_pass(const Model& model, Slices trials, const SimulateOptions& options) {
  const StateSpace& s = model.forward();
  Gains gains;
  gains.K.resize(model.nx(), 0);
  Track track(std::make_shared<Predictor>(system_of(s, {}), std::move(gains), Vec()));
  track.x0 = to_mat(options.x0);

  const bool of_y = options.outputs == Outputs::y;
  const Readout readout{to_mat(In(of_y ? s.Dy : s.Dz).t()), to_mat(In(of_y ? s.Cy : s.Cz).t()),
                        to_mat(In(of_y ? model.y_mean() : model.z_mean()).t())};
  Reading reading;
  reading.u_channels = range(0, model.nu());
  reading.centre = to_mat(In(model.u_mean()).t());
  const Index width = model.nu() + readout.constant.size();
  reading.layout =
      Layout(std::move(trials), choose_chunk_rows(options.execution.chunk_rows, width, model.nx(), 0), 0);
  return {std::move(reading), Recursions::causal(std::move(track), Given::past), readout};
}

}  // namespace

EstimatesPass plan_simulation(const Model& model, const Signal& u, const SimulateOptions& options) {
  if (model.nu() == 0) refuse("this model has no inputs, so there is no response to simulate; fit it with u");
  if (options.outputs != Outputs::y && options.outputs != Outputs::z)
    refuse("outputs is ", static_cast<int>(options.outputs), ", which is none of psidx::Outputs' values");
  if (options.outputs == Outputs::z && model.nz() == 0)
    refuse("this model was fitted without z, so its only output is y");
  require_execution(options.execution);
  require_signal("u", u);
  if (channels_of(u) != model.nu())
    refuse("u has ", counted(channels_of(u), "channel"), ", but the model was fitted on ", model.nu(),
           u.trials[0].samples == model.nu() ? "; time must be the first axis, so transpose it" : "");
  if (!options.x0.empty())
    require_matrix("x0", options.x0, options.x0.rows() == 1 ? 1 : size_of(u.trials), model.nx());
  return simulation_pass(model, slices_of(u), options);
}

std::vector<double> simulation_r2(const Runner& run, const Model& model, Outputs outputs, Slices trials,
                                  const Execution& execution) {
  const EstimatesPass pass = simulation_pass(model, std::move(trials), {outputs, {}, execution});
  ScoreSums sums = scan_and_run(run, ScorePass{pass, outputs == Outputs::y});
  sums.errors = sums.errors.array().isNaN().select(HUGE_VAL, sums.errors);
  return sums.r2();
}

void simulate(const Model& model, const Signal& u, const Sink& sink, const SimulateOptions& options) {
  const Recording recording{{}, {}, u};
  scan_and_run(local_runner(recording, options.execution, sink), plan_simulation(model, u, options));
}

std::vector<Matrix> simulate(const Model& model, const Signal& u, const SimulateOptions& options) {
  const Recording recording{{}, {}, u};
  EstimatesPass pass = plan_simulation(model, u, options);
  std::vector<Matrix> out;
  for (const Trial& trial : u.trials) out.emplace_back(trial.samples, pass.outputs());
  scan_and_run(local_runner(recording, options.execution, sink_into(out)), std::move(pass));
  return out;
}

}  // namespace psidx
