// psidx/summary.hpp. passes/summary.hpp has the method.
#include "passes/summary.hpp"

#include <algorithm>

#include "evaluate/evaluate.hpp"
#include "fit/fit.hpp"
#include "tune/tune.hpp"

namespace psidx {
namespace {

Index usual_lags(Index channels) {
  return std::clamp<Index>(kLargestSums / (channels * channels), 256, 2048);
}

void require_alike(const char* name, Index own, Index other, const std::vector<std::string>& own_names,
                   const std::vector<std::string>& other_names) {
  if (own != other)
    refuse("the summary has ", counted(own, "channel"), " of ", name, ", so ", other,
           " cannot be added to it");
  for (Index j = 0; j < own && !own_names.empty() && !other_names.empty(); ++j)
    if (own_names[j] != other_names[j])
      refuse("the summary has ", name, "'s ", channels_named(own_names, {j}), ", so ",
             channels_named(other_names, {j}), " cannot be added to it");
}

void require_alike(const SummaryData& s, const Recording& r) {
  require_alike("y", s.ny, channels_of(r.y), s.y_names, r.y.names);
  require_alike("z", s.nz, channels_of(r.z), s.z_names, r.z.names);
  require_alike("u", s.nu, channels_of(r.u), s.u_names, r.u.names);
}

}  // namespace

Summary summarize(const Runner& run, const SummaryOptions& options, std::string notes) {
  const Recording& r = run.recording();
  require_dt(options.dt);
  require_recording(r);
  const Index channels = channels_of(r.y) + channels_of(r.u) + channels_of(r.z);
  const auto data = shared(summarise(run, options.lags.value_or(usual_lags(channels))));
  data->dt = options.dt;
  data->notes = std::move(notes);
  return Summary(data);
}

SummaryData summary_to_append(const SummaryData& before, const Runner& run) {
  require_recording(run.recording());
  require_alike(before, run.recording());
  return summarise(run, before.lags, &before);
}

Summary::Summary(std::shared_ptr<SummaryData> data) : data_(std::move(data)) {}

Summary::Summary(const Signal& y, const Signal& z, const SummaryOptions& options, const Signal& u)
    : Summary(summarize(Runner({y, z, u}, options.execution), options)) {}

void Summary::update(const Signal& y, const Signal& z, const Signal& u, bool new_trial,
                     const Execution& execution) {
  append(summary_to_append(*data_, Runner({y, z, u}, execution)), !new_trial);
}

Summary& Summary::operator+=(const Summary& other) {
  const std::shared_ptr<const SummaryData> later = other.data_;  // which may be this one's
  require_alike(*data_, later->joined({{0, 0, 0}}));
  const std::optional<double> dt = dt_with(data_.get(), later->dt);
  append(*later, false);
  if (!data_->dt) data_->dt = dt;
  return *this;
}

void Summary::append(const SummaryData& later, bool continues) {
  if (data_.use_count() > 1) data_ = shared(*data_);
  psidx::append(*data_, later, continues);
}

Index Summary::lags() const { return data_->lags; }
Index Summary::samples() const { return data_->samples(); }
Index Summary::trials() const { return size_of(data_->starts) - 1; }
Index Summary::rows_kept() const { return size_of(data_->kept.positions); }

Model fit(const Summary& summary, const FitOptions& options) {
  return fit(Runner(summary.data(), options.execution), options);
}

Selection select(const Summary& summary, const SelectOptions& options) {
  return select(Runner(summary.data(), options.fit.execution), options);
}

Model tune(const Summary& summary, const TuneOptions& options) {
  return tune(Runner(summary.data(), options.execution), options);
}

}  // namespace psidx
