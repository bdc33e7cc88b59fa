#include "linalg/triangular.hpp"
#include "stream/stream.hpp"
#include "uncertainty/error_bars.hpp"

namespace psidx {

StreamErrors::StreamErrors(const Model& model) : StreamErrors(model, sums_of(model.data(), "an error bar")) {}

StreamErrors::StreamErrors(const Model& model, const TrainingSums& sums)
    : values(width(model)),
      start(*model.data().forward_predictor),
      channels_(model.data().channels),
      nz_(model.nz()),
      Sp_(model.data().forward_P0.size() ? Mat() : sums.Sp),
      filtered_(error_readout(model, sums, Decoder::filter)),
      predicted_(error_readout(model, sums, Decoder::predict)),
      of_filtered_(filtered_),
      of_predicted_(predicted_),
      innovation_(size_of(channels_)) {
  if (Mat factor = sums.Se; cholesky(factor))
    density_.emplace(model.data().forward_predictor->system.Cy, sums.Se);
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
  form_innovation(filter.predictor.system, sample, filter.kalman.x, innovation_.data());
  for (Index j = 0; j < innovation_.size(); ++j) values[2 * nz_ + channels_[j]] = innovation_[j];
  if (density_) {
    const InnovationDensity::Terms terms =
        density_->of_sample(innovation_.data(), start.total(filter.kalman), as_before_);
    values[values.size() - 1] = terms.count > 0 ? terms.square / double(terms.count) : NAN;
  }

  if (nz_ > 0 && !as_before_) {
    auto variances = values.head(nz_);
    variances = filtered_.steady;
    of_filtered_.add_updated(filter, e, variances.data());
    if (!start.forgotten) of_filtered_.add_mapped(of_filtered_.b, start.U, variances.data());
    variances = variances.cwiseMax(0).cwiseSqrt();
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

void StreamErrors::restore(const Mat& U, const Vec& saved_values) {
  if (U.size()) require_matrix("the error of the stream's start", view(U), start.U.rows(), start.U.cols());
  if (saved_values.size() != values.size()) refuse("the stream's errors are not of its model's size");
  start.reset(U);
  values = saved_values;
}

}  // namespace psidx
