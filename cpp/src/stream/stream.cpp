#include "stream/stream.hpp"

#include <algorithm>
#include <cmath>

#include "base/interrupt.hpp"
#include "linalg/triangular.hpp"
#include "model/decode.hpp"
#include "model/decoders.hpp"
#include "uncertainty/error_bars.hpp"

namespace psidx {
namespace {

void require_inputs(const char* name, const double* u, Index count) {
  for (Index j = 0; j < count; ++j)
    if (!std::isfinite(u[j]))
      refuse(name, " is ", u[j], " at channel ", j, "; inputs must be known and finite");
}

void require_not_infinite(const double* y, const Indices& channels, Index row) {
  for (Index c : channels)
    if (std::isinf(y[c]))
      refuse("y is infinite at row ", row, ", channel ", c, "; write NaN there if it was not measured");
}

/// Of the outputs at each lag, those at the first and at the last.
ErrorReadout at_both_ends(const ErrorReadout& all, Index nz) {
  Indices ends = range(0, all.H.rows());
  if (size_of(ends) > nz) ends.erase(ends.begin() + nz, ends.end() - nz);
  return {pick_rows(all.H, ends), pick_rows(all.D, ends), {}, all.steady(ends)};
}

ErrorReadout with_more_states(ErrorReadout readout, Index more) {
  readout.H = beside(readout.H, zeros(readout.H.rows(), more));
  return readout;
}

}  // namespace

Stream::State::State(const Model& of, const StreamOptions& with)
    : model(of),
      options(with),
      cleaned(model.ny()),
      lagged(fixed_lag(model, options.lag)),
      filter(*lagged.predictor),
      centre(centre_of(model)),
      z_mean(to_mat(model.z_mean()).transpose()),
      now(Vec::Zero(centre.size() + filter.predictor.nx)),
      next(Vec::Zero(model.nu() + model.nx())),
      smoothed_std(model.nz()),
      cell_sums(2 * model.nz()),
      drift(Vec::Zero(filter.predictor.ny)),
      usual(model.data().sums ? model.data().sums->y.mean : drift) {
  if (model.data().cleaning) cleaner.emplace(*model.data().cleaning, model.ny());
  filter.sample.prepare_for_holes();
  const Cells& cells = model.data().blend.cells;
  const StateSpace& s = model.data().forward;
  const Mat to_each_lag = above(lagged.readout.on_samples, lagged.readout.on_states).transpose();
  filtered = {to_each_lag.topRows(model.nz()), map_of(model, Decoder::filter), cells.filter};
  predicted = {beside(s.Dz, s.Cz), map_of(model, Decoder::predict), cells.predict};
  smoothed = {to_each_lag.bottomRows(model.nz()), map_of(model, Decoder::smooth), cells.at_lag(options.lag)};
  if (!model.data().filter_refusal.empty()) filtered.coefficients.setConstant(NAN);
  map_scratch.resize(1,
                     std::max({filtered.map.features(), predicted.map.features(), smoothed.map.features()}));
  if (const std::optional<double> half_life = options.half_life) {
    if (!(*half_life >= 1)) refuse("half_life is ", *half_life, ", but must be at least 1 sample");
    weight = -std::expm1(-std::log(2.0) / *half_life);
  }
  if (options.errors) errors.emplace(model, lagged, sums_of(model.data(), "an error bar"));
  chains.reserve(cells.chains.size());
  for (const Chain& chain : cells.chains)
    next_moments.push_back(chains.emplace_back(chain, options.lag + 1).ahead(chain.moments, 1));
}

void Stream::State::read_out(Estimate& estimate, const Vec& inputs, Index back, double* deviations) {
  const Index nz = z_mean.size();
  auto& [coefficients, map, blend, z] = estimate;
  kernels::active().dots(coefficients.data(), inputs.size(), nz, inputs.size(), inputs.data(), z.data());
  z += z_mean;
  if (map) map.apply({z.data(), 1, nz, nz}, map_scratch);
  if (!blend) return;
  const Cells& cells = model.data().blend.cells;
  cell_sums.setZero();
  for (Index c = 0; c < size_of(chains); ++c) {
    if (blend.weights.row(c).sum() == 0) continue;
    const Mat& moments = back < 0 ? next_moments[c] : cells.chains[c].moments;
    blend.add(c, chains[c].expect(moments.topRows(errors ? 2 * nz : nz), std::max<Index>(0, back)),
              cell_sums.data());
  }
  z += blend.weights.sum() * (cells.mean - z) + cell_sums.head(nz);
  for (Index j = 0; j < nz && errors; ++j)
    deviations[j] = blend.deviation(cell_sums.data(), j, cells.variance[j]);
}

void Stream::State::read_out(const double* u_next) {
  for (Index j = 0; j < model.nu(); ++j) next[j] = u_next ? u_next[j] - model.u_mean()(0, j) : 0;
  next.tail(model.nx()) = filter.kalman.x.head(model.nx());
  double* deviations = errors ? errors->values.data() : nullptr;
  read_out(predicted, next, -1, errors ? deviations + z_mean.size() : nullptr);
  if (samples > 0) read_out(filtered, now, 0, deviations);
  if (options.lag == 0 || samples <= options.lag) return;
  if (errors) smoothed_std = errors->deviations.tail(model.nz());
  read_out(smoothed, now, options.lag, smoothed_std.data());
}

void Stream::State::follow_mean() {
  for (Index j = 0; j < drift.size(); ++j)
    if (!std::isnan(now[j])) drift[j] += weight * (now[j] - usual[j]);
}

View Stream::State::error_values(Index first, Index count) const {
  if (!errors) refuse("this stream gives no errors; make it with StreamOptions::errors");
  return {errors->values.data() + first, 1, count};
}

Stream::Stream(const Model& model, const StreamOptions& options)
    : state_(std::make_unique<State>(model, options)) {
  reset();
}
Stream::Stream(Stream&&) noexcept = default;
Stream& Stream::operator=(Stream&&) noexcept = default;
Stream::~Stream() = default;

void Stream::step(const double* y, const double* u, const double* u_next) {
  State& s = *state_;
  const Indices& channels = s.model.data().channels;
  const Index ny = size_of(channels);
  const Index nu = s.model.nu();
  if (!y) refuse("y is null");
  if ((nu > 0) != (u != nullptr) || (u_next && nu == 0))
    require_channels(s.model, s.model.ny(), nu > 0 ? 0 : 1, 1);
  require_inputs("u", u, nu);
  if (u_next) require_inputs("u_next", u_next, nu);
  require_not_infinite(y, channels, s.samples);
  std::copy_n(y, s.cleaned.size(), s.cleaned.data());
  if (s.options.half_life)  // before the gate, so that it moves with the drift
    for (Index j = 0; j < ny; ++j) s.cleaned[channels[j]] -= s.drift[j];
  if (s.cleaner) s.cleaner->clean(s.cleaned.data());
  for (Index j = 0; j < ny; ++j) s.now[j] = s.cleaned[channels[j]] - s.centre[j];
  for (Index j = 0; j < nu; ++j) s.now[ny + j] = u[j] - s.centre[ny + j];
  if (s.options.half_life) s.follow_mean();

  for (ChainFilter& chain : s.chains) chain.step(s.now.data());

  KalmanFilter& kalman = s.filter.kalman;
  const Element& e = s.filter.sample.element(s.now.data());
  kalman.update(e);
  if (s.errors) s.errors->after_update(s.filter, e, s.now.data());
  s.filter.sample.impute(kalman.updated_x, s.now.data());
  s.now.tail(kalman.x.size()) = kalman.updated_x;
  kalman.predict(e);
  if (s.errors) s.errors->after_prediction(kalman);
  ++s.samples;
  s.read_out(u_next);
}

View Stream::smoothed() const {
  return options().lag > 0 ? View(state_->smoothed.value.data(), 1, model().nz()) : filtered();
}

View Stream::smoothed_std() const {
  const View of_filter = filtered_std();
  return options().lag > 0 ? View(state_->smoothed_std.data(), 1, model().nz()) : of_filter;
}

View Stream::filtered() const { return {state_->filtered.value.data(), 1, state_->z_mean.size()}; }
View Stream::predicted() const { return {state_->predicted.value.data(), 1, state_->z_mean.size()}; }
View Stream::state() const { return {state_->filter.kalman.x.data(), 1, state_->model.nx()}; }
View Stream::filtered_std() const { return state_->error_values(0, state_->z_mean.size()); }
View Stream::predicted_std() const { return state_->error_values(model().nz(), model().nz()); }
View Stream::innovation() const { return state_->error_values(2 * model().nz(), model().ny()); }
double Stream::nis() const { return state_->error_values(2 * model().nz() + model().ny(), 1)(0, 0); }
const StreamOptions& Stream::options() const { return state_->options; }
Index Stream::samples() const { return state_->samples; }
const Model& Stream::model() const { return state_->model; }

Matrix Stream::y_mean() const {
  Matrix mean = model().y_mean();
  for (Index j = 0; j < state_->drift.size(); ++j) mean(0, model().data().channels[j]) += state_->drift[j];
  for (Index j = 0; state_->cleaner && j < mean.cols(); ++j) mean(0, j) += state_->cleaner->running_mean(j);
  return mean;
}

void Stream::reset(const double* x0) {
  State& s = *state_;
  KalmanFilter& kalman = s.filter.kalman;
  if (x0) {
    require_matrix("x0", {x0, 1, s.model.nx()});
    for (Index j = 0; j < s.model.nx(); ++j) kalman.x[j] = x0[j];  // x0 may be this stream's own state
    kalman.x.tail(kalman.x.size() - s.model.nx()).setZero();
    kalman.certain = true;
  } else {
    kalman.reset({}, s.filter.predictor.P0);
  }
  s.samples = 0;
  if (s.cleaner) s.cleaner->reset();
  if (s.errors) s.errors->reset(kalman, x0 != nullptr);
  for (ChainFilter& chain : s.chains) chain.steps = 0;
  s.filtered.value = s.predicted.value = s.z_mean;
  s.smoothed.value = s.smoothed_std.setConstant(NAN);
  s.read_out(nullptr);
}

std::array<Matrix, 4> step_rows(Stream& stream, View y, View u, View u_next) {
  const Model& model = stream.model();
  require_channels(model, y.cols, u.cols, y.rows);
  if (u.cols > 0) require_matrix("u", u, y.rows);
  if (u_next.cols > 0) {
    require_channels(model, y.cols, u_next.cols, y.rows);
    require_matrix("u_next", u_next, 1);
  }
  const auto row = [](View of, Index k) { return of.cols > 0 ? of.data + k * of.row_stride : nullptr; };
  for (Index k = 0; k < y.rows; ++k) require_not_infinite(row(y, k), model.data().channels, k);

  const Index nz = model.nz();
  Matrix filtered(y.rows, nz);
  Matrix predicted(y.rows, nz);
  Matrix smoothed(y.rows, nz);
  Matrix errors(y.rows, stream.options().errors ? nz + StreamErrors::width(model) : 0);
  for (Index k = 0; k < y.rows; ++k) {
    if (k > 0) checkpoint();
    stream.step(row(y, k), row(u, k), k + 1 < y.rows ? row(u, k + 1) : row(u_next, 0));
    std::copy_n(stream.filtered().data, nz, filtered.data() + k * nz);
    std::copy_n(stream.predicted().data, nz, predicted.data() + k * nz);
    std::copy_n(stream.smoothed().data, nz, smoothed.data() + k * nz);
    if (!errors.empty())
      std::copy_n(stream.filtered_std().data, errors.cols() - nz,
                  std::copy_n(stream.smoothed_std().data, nz, &errors(k, 0)));
  }
  return {std::move(filtered), std::move(predicted), std::move(smoothed), std::move(errors)};
}

StreamErrors::StreamErrors(const Model& model, const FixedLag& lagged, const TrainingSums& sums)
    : values(width(model)),
      start(*lagged.predictor),
      channels_(model.data().channels),
      system_(model.data().gap_predictor->system),
      nz_(model.nz()),
      updated_(at_both_ends(error_readout(model, sums, lagged.readout), nz_)),
      predicted_(
          with_more_states(error_readout(model, sums, Decoder::predict), lagged.predictor->nx - model.nx())),
      of_updated_(updated_),
      of_predicted_(predicted_),
      innovation_(size_of(channels_)) {
  deviations = updated_.steady;
  if (const Index more = lagged.predictor->nx - model.nx(); model.data().forward_P0.size() == 0)
    Sp_ = block_diagonal(sums.Sp, zeros(more, more));
  if (Mat factor = sums.Se; cholesky(factor)) density_.emplace(system_.Cy, sums.Se);
}

void StreamErrors::reset(const KalmanFilter& filter, bool known) {
  start.reset(Sp_);
  settled_ = as_before_ = false;
  if (known) start.forgotten = true;
  values.setConstant(NAN);
  after_prediction(filter);
}

void StreamErrors::after_update(const GapFilter& filter, const Element& e, const double* sample) {
  // In the steady state of a pattern of holes, only the innovation changes from one step to the next.
  const bool settled = filter.kalman.settled(e) && start.forgotten;
  as_before_ = std::exchange(settled_, settled) && settled;
  form_innovation(system_, sample, filter.kalman.x, innovation_.data());
  for (Index j = 0; j < innovation_.size(); ++j) values[2 * nz_ + channels_[j]] = innovation_[j];
  if (density_) {
    const InnovationDensity::Terms terms =
        density_->of_sample(innovation_.data(), start.total(filter.kalman), as_before_);
    values[values.size() - 1] = terms.count > 0 ? terms.square / double(terms.count) : NAN;
  }

  if (nz_ > 0 && !as_before_) {
    deviations = updated_.steady;
    of_updated_.add_updated(filter, e, deviations.data());
    if (!start.forgotten) of_updated_.add_mapped(of_updated_.b, start.U, deviations.data());
    deviations = deviations.cwiseMax(0).cwiseSqrt();
    values.head(nz_) = deviations.head(nz_);
  }
  start.advance(filter.kalman, e);
}

void StreamErrors::after_prediction(const KalmanFilter& filter) {
  if (as_before_) return;
  auto variances = values.segment(nz_, nz_);
  variances = predicted_.steady;
  if (const Mat* total = start.total(filter))
    of_predicted_.add_mapped(predicted_.H, *total, variances.data());
  variances = variances.cwiseMax(0).cwiseSqrt();
}

}  // namespace psidx
