#include "decode/plan.hpp"

namespace psidx {
namespace {

Matrix decode_one(const Model& model, Decoder decoder, View y, View u) {
  return std::move(decode(model, decoder, y, u.empty() ? Signal() : Signal(u))[0]);
}

}  // namespace

void decode(const Model& model, Decoder decoder, const Signal& y, const Signal& u, const Sink& sink,
            const DecodeOptions& options) {
  const Recording recording{y, {}, u};
  scan_and_run(local_runner(recording, options.execution, sink),
               plan_decode(model, decoder, recording, options));
}

std::vector<Matrix> decode(const Model& model, Decoder decoder, const Signal& y, const Signal& u,
                           const DecodeOptions& options) {
  const Recording recording{y, {}, u};
  EstimatesPass pass = plan_decode(model, decoder, recording, options);
  std::vector<Matrix> out;
  for (const Trial& trial : y.trials) out.emplace_back(trial.samples, pass.outputs());
  scan_and_run(local_runner(recording, options.execution, sink_into(out)), std::move(pass));
  return out;
}

Matrix predict(const Model& model, View y, View u) { return decode_one(model, Decoder::predict, y, u); }
Matrix filter(const Model& model, View y, View u) { return decode_one(model, Decoder::filter, y, u); }
Matrix smooth(const Model& model, View y, View u) { return decode_one(model, Decoder::smooth, y, u); }

}  // namespace psidx
