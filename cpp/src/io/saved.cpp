// The records of a saved model and a saved stream. Every released set of them must stay readable:
// docs/saving.md.
#include "io/archive.hpp"
#include "io/messages.hpp"
#include "passes/summary.hpp"
#include "psidx/summary.hpp"
#include "stream/stream.hpp"

namespace psidx {

void records(Archive& archive, StaticMap& map) {
  archive("centre", map.centre);
  archive("shifts", map.shifts);
  archive("slopes", map.slopes);
  archive("weights", map.weights);
}

void records(Archive& archive, Cleaning& c) {
  archive("centre", c.centre);
  archive("size", c.size);
  archive("limit", c.limit);
  archive("mean_window", c.mean_window);
}

void Archive::operator()(const std::string& name, CleaningPtr& cleaning) {
  std::optional<Cleaning> copy;
  if (cleaning) copy = *cleaning;
  (*this)(name, copy);
  if (reading_ && copy) cleaning = shared(*copy);
}

void records(Archive& archive, Repair& r) {
  archive("kind", r.kind);
  archive("signal", r.signal);
  archive("channels", r.channels);
  archive("trials", r.trials);
  archive("rows", r.rows);
  archive("text", r.text);
}

void records(Archive& archive, StateSpace& s) {
  for (const auto& [name, member] : kStateSpaceMatrices) archive(name, s.*member);
}

void records(Archive& archive, SetAside& s) {
  archive("signal", s.signal);
  archive("channel", s.channel);
  archive("reason", s.reason);
}

void records(Archive& archive, Report& r) {
  archive("nx", r.nx);
  archive("n1", r.n1);
  archive("horizon", r.horizon);
  archive("z_horizon", r.z_horizon);
  archive("samples", r.samples);
  archive("trials", r.trials);
  archive("windows_used", r.windows_used);
  archive("windows_skipped", r.windows_skipped);
  archive("short_trials", r.short_trials);
  archive("set_aside", r.set_aside);
  archive("missing_cells", r.missing_cells);
  archive("filled_cells", r.filled_cells);
  archive("factorization", r.factorization);
  archive("factorization_reason", r.factorization_reason);
  archive("condition", r.condition);
  archive("ridge", r.ridge);
  archive("singular_values_z", r.singular_values_z);
  archive("singular_values_y", r.singular_values_y);
  archive("radius_A", r.radius_A);
  archive("radius_F", r.radius_F);
  archive("riccati_residual", r.riccati_residual);
  archive("r2_predict", r.r2_predict);
  archive("r2_filter", r.r2_filter);
  archive("r2_smooth", r.r2_smooth);
  archive("r2_forward_backward", r.r2_forward_backward);
  if (archive.since(4)) archive("repairs", r.repairs);
  if (archive.since(5)) {
    archive("reads", r.reads);
    archive("summary_lags", r.summary_lags);
  }
  archive("warnings", r.warnings);
  if (archive.holds("warning_codes", true))
    archive("warning_codes", r.warning_codes);
  else  // a later recalibration must know its own
    for (const std::string& warning : r.warnings)
      r.warning_codes.emplace_back(warning.rfind("recalibration: ", 0) == 0 ? "recalibration" : "");
  if (archive.holds("r2_predict_y", !r.r2_predict_y.empty() || r.n_pre > 0 || r.n3 > 0)) {
    archive("r2_predict_y", r.r2_predict_y);
    archive("r2_simulate", r.r2_simulate);
    archive("focus", r.focus);
    archive("refined", r.refined);
    archive("n_pre", r.n_pre);
    archive("n3", r.n3);
  }
  if (!archive.holds("cv_r2_filter", !r.cv_r2_filter.empty())) return;
  archive("cv_r2_predict", r.cv_r2_predict);
  archive("cv_r2_filter", r.cv_r2_filter);
  archive("cv_r2_smooth", r.cv_r2_smooth);
  archive("psid_share_filter", r.psid_share_filter);
  archive("psid_share_smooth", r.psid_share_smooth);
}

void records(Archive& archive, TrainingSums& s) {
  archive("count", s.count);
  archive("rr", s.rr);
  archive("r_mu", s.r_mu);
  archive("mu_mu", s.mu_mu);
  archive("Sp", s.Sp);
  archive("Se", s.Se);
  archive("y_mean", s.y.mean);
  archive("y_covariance", s.y.covariance);
  archive("z_variance", s.z_variance);
  archive("M", s.M);
  archive("whiteness", s.whiteness);
  archive("squared_correlation", s.squared_correlation);
  archive("standardized", s.standardized);
  archive("n1", s.n1);
  archive("filter_horizon", s.filter_horizon);
  if (archive.since(4)) {
    archive("steady_errors", s.steady_errors);
    archive("zero_start", s.zero_start);
  }
}

void records(Archive& archive, Blend& b) {
  archive("filter_share", b.filter_share);
  archive("smoother_share", b.smoother_share);
  archive("offset", b.offset);
  for (const auto& [name, s] : {std::pair(std::string("past"), &b.past), {"future", &b.future}}) {
    archive(name + ".A", s->A);
    archive(name + ".B", s->B);
    archive(name + ".Cz", s->Cz);
    archive(name + ".Dz", s->Dz);
  }
  for (const auto& [name, map] : {std::pair("predict_map", &b.predict_map),
                                  {"filter_map", &b.filter_map},
                                  {"smooth_map", &b.smooth_map}})
    if (archive.holds(name, bool(*map))) archive(name, *map);
  if (archive.holds("cells", !b.cells.chains.empty())) archive("cells", b.cells);
}

namespace {

/// A model's records, but for those of a model inside it.
struct OwnRecords {
  ModelData& data;
};

/// A stream's filter with a lag's states too.
struct SavedLag {
  Index lag = 0;
  Vec x;
  Mat P, U;
  Vec smoothed, deviations;

  auto fields() { return std::tie(lag, x, P, U, smoothed, deviations); }
};

void records(Archive& archive, OwnRecords& own) {
  ModelData& d = own.data;
  archive("forward", d.forward);
  archive("trained_on", d.trained_on);
  if (d.trained_on != Backward::none) archive("backward", d.backward);
  if (archive.since(2)) {
    archive("forward.P0", d.forward_P0);
    archive("backward.P0", d.backward_P0);
  }
  archive("channels", d.channels);
  archive("y_mean", d.y_mean);
  archive("z_mean", d.z_mean);
  archive("u_mean", d.u_mean);
  archive("M", d.M);
  archive("W", d.W);
  archive("Kf_refusal", d.Kf_refusal);
  if (d.Kf_refusal.empty()) archive("Kf", d.Kf);
  archive("y_names", d.y_names);
  archive("z_names", d.z_names);
  archive("u_names", d.u_names);
  archive("notes", d.notes);
  archive("report", d.report);
  if (archive.reading() && d.report.samples == 0) d.kind = Kind::given;
  archive("dt", d.dt);
  archive("sums", d.sums);
  if (archive.holds("dead", !d.dead.empty())) archive("dead", d.dead);
  if (!archive.since(4)) return;
  archive("cleaning", d.cleaning);
  archive("stable", d.stable);
  archive("backward_start", d.backward_start);
  archive("filter_refusal", d.filter_refusal);
  archive("plant_refusal", d.plant_refusal);
}

}  // namespace

void records(Archive& archive, ModelData& d) {
  OwnRecords own{d};
  records(archive, own);
  if (!archive.since(3) || !archive.holds("psid", d.psid.has_value())) return;
  ModelData psid = d.psid ? d.psid->data() : ModelData();
  OwnRecords inner{psid};
  archive("psid", inner);
  const bool tuned = archive.holds("blend", d.kind == Kind::tuned);
  if (tuned) archive("blend", d.blend);
  if (!archive.reading()) return;
  d.psid = validated(std::move(psid));
  d.kind = tuned ? Kind::tuned : Kind::stable;
}

/// Its parts are saved by the position of their fields, which therefore must not change.
void records(Archive& archive, SummaryData& s) {
  archive("lags", s.lags);
  for (auto [name, count, names] : {std::tuple(std::string("y"), &s.ny, &s.y_names),
                                    {"u", &s.nu, &s.u_names},
                                    {"z", &s.nz, &s.z_names}}) {
    archive("n" + name, *count);
    archive(name + "_names", *names);
  }
  archive("starts", s.starts);
  archive("kept", s.kept);
  archive("parts", s.parts);
  archive("dt", s.dt);
  archive("notes", s.notes);
}

std::string Summary::to_bytes() const { return Archive::write("summary", *data_); }

Summary Summary::from_bytes(const std::string& bytes) {
  const auto data = shared(Archive::read<SummaryData>("summary", bytes));
  require_summary(*data);
  require_dt(data->dt);
  return Summary(data);
}

void Summary::save(const std::filesystem::path& path) const { write_atomically(path, to_bytes()); }
Summary Summary::load(const std::filesystem::path& path) { return from_bytes(read_archive(path)); }

std::string Model::to_bytes() const { return Archive::write("model", *data_); }

Model Model::from_bytes(const std::string& bytes) {
  return validated(Archive::read<ModelData>("model", bytes));
}

void Model::save(const std::filesystem::path& path) const { write_atomically(path, to_bytes()); }

Model Model::load(const std::filesystem::path& path) { return from_bytes(read_archive(path)); }

// An empty P or U is zero.
std::string Stream::to_bytes() const {
  const State& s = *state_;
  const KalmanFilter& kalman = s.filter.kalman;
  const Index nx = s.model.nx();
  const Mat P = kalman.certain ? Mat() : kalman.P;
  const Mat U = !s.errors || s.errors->start.forgotten ? Mat() : s.errors->start.U;
  const auto own = [nx](const Mat& of) { return of.size() ? Mat(of.topLeftCorner(nx, nx)) : of; };
  Archive archive("stream");
  archive.set("half_life", s.options.half_life);
  if (s.options.half_life) archive.set("drift", s.drift);
  archive.set("model", s.model.data());
  archive.set("x", Vec(kalman.x.head(nx)));
  archive.set("P", own(P));
  archive.set("samples", s.samples);
  archive.set("filtered", s.filtered.value);
  archive.set("predicted", s.predicted.value);
  if (s.errors) {
    archive.set("errors.U", own(U));
    archive.set("errors.values", s.errors->values);
  }
  if (s.cleaner) {
    archive.set("history.last", s.cleaner->last);
    archive.set("history.levels", s.cleaner->levels);
    archive.set("history.recent", s.cleaner->recent);
  }
  if (s.options.lag > 0)
    archive.set("lag", SavedLag{s.options.lag, kalman.x, P, U, s.smoothed.value, s.smoothed_std});
  std::vector<Mat> rings;
  for (const ChainFilter& chain : s.chains) rings.insert(rings.end(), {chain.beliefs, chain.likelihoods});
  archive("rings", rings);
  return archive.finish();
}

Stream Stream::from_bytes(const std::string& bytes) {
  constexpr Index kMostSamples = Index{1} << (8 * sizeof(Index) - 2);  // so that counting on cannot overflow
  Archive archive("stream", bytes);
  const auto lagged = archive.get<std::optional<SavedLag>>("lag");
  Stream stream(validated(archive.get<ModelData>("model")),
                {archive.holds("errors", false), archive.get<std::optional<double>>("half_life"),
                 lagged ? lagged->lag : 0});
  State& s = *stream.state_;
  const auto restore = [&](const char* name, Vec& values) {
    const Vec saved = archive.get<Vec>(name);
    require_matrix(text("the stream's record ", name).c_str(), view(saved), values.size());
    values = saved;
  };
  if (s.options.half_life) restore("drift", s.drift);
  if (s.model.data().filter_refusal.empty()) restore("filtered", s.filtered.value);
  restore("predicted", s.predicted.value);
  archive("samples", s.samples);
  if (s.samples < 0 || s.samples > kMostSamples) refuse("the stream's position is ", s.samples);

  const auto [lag, x, P, U, smoothed, deviations] = lagged.value_or(
      SavedLag{0, archive.get<Vec>("x"), archive.get<Mat>("P"),
               s.errors ? archive.get<Mat>("errors.U") : Mat(), s.smoothed.value, s.smoothed_std});
  const Index nx = s.filter.predictor.nx;
  require_matrix("the stream's state", view(x), nx);
  if (P.size()) require_matrix("the stream's covariance", view(P), nx, nx);
  if (U.size()) require_matrix("the error of the stream's start", view(U), nx, nx);
  if (smoothed.size() != s.model.nz() || deviations.size() != s.model.nz())
    refuse("the lag's estimate is not of its model's size");
  s.filter.kalman.reset(x, P);
  s.smoothed.value = smoothed;
  s.smoothed_std = deviations;
  if (s.cleaner && archive.holds("history", false))
    s.cleaner->restore(archive.get<Vec>("history.last"), archive.get<Vec>("history.levels"),
                       archive.get<Mat>("history.recent"), s.samples);
  if (s.errors) {
    archive("errors.values", s.errors->values);
    if (s.errors->values.size() != StreamErrors::width(s.model))
      refuse("the stream's errors are not of its model's size");
    s.errors->start.reset(U);
  }

  // Each chain's beliefs, and then its likelihoods.
  const auto rings = archive.since(5) ? archive.get<std::vector<Mat>>("rings") : std::vector<Mat>();
  if (rings.size() != 2 * s.chains.size()) refuse("the stream's beliefs are not of its model's chains");
  auto ring = rings.begin();
  for (ChainFilter& chain : s.chains) {
    for (Mat* own : {&chain.beliefs, &chain.likelihoods}) {
      require_matrix("the stream's beliefs", view(*ring), own->rows(), own->cols());
      *own = *ring++;
    }
    chain.steps = s.samples;
  }
  return stream;
}

void Stream::save(const std::filesystem::path& path) const { write_atomically(path, to_bytes()); }

Stream Stream::load(const std::filesystem::path& path) { return from_bytes(read_archive(path)); }

}  // namespace psidx
