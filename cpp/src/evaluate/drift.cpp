#include "evaluate/drift.hpp"

#include "base/errors.hpp"

namespace psidx {

MeasuredY measure_y(const Model& model, const Recording& recording, const Runner& run,
                    const Execution& execution) {
  Reading reading;
  reading.y_channels = model.data().channels;
  reading.centre = Vec::Zero(reading.ny());
  reading.layout =
      Layout(slices_of(recording.y), choose_chunk_rows(execution.chunk_rows, reading.ny(), 0, 0), 0);
  const Statistics found = run(StatisticsPass{reading});
  const Vec y_mean = pick_cols(model.y_mean(), reading.y_channels).transpose();
  reading.centre = (found.count.array() > 0).select(found.mean, y_mean);

  // The mean of a flat channel can be off by rounding, which would pass for a variance.
  const Vec varies = (found.count.array() > 0 && found.greatest.array() > found.least.array()).cast<double>();
  const Mat covariance = scaled(run(CovariancePass{reading}).covariance(), varies, varies);
  if (!covariance.allFinite()) fail_numerically("y is so large that its squares overflow; rescale it");
  return {{reading.centre - y_mean, covariance}, found.count};
}

std::string channels_named(const Model& model, const Indices& channels) {
  std::vector<std::string> labels;
  for (Index c : channels) {
    const bool named = !model.y_names().empty() && model.y_names()[c] != text(c);
    labels.push_back(text(c, named ? " ('" + model.y_names()[c] + "')" : ""));
  }
  return text(channels.size() == 1 ? "channel " : "channels ", listed(labels));
}

}  // namespace psidx
