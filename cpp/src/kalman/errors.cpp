#include "kalman/errors.hpp"

#include <algorithm>
#include <cmath>

#include "base/interrupt.hpp"
#include "linalg/triangular.hpp"

namespace psidx {
namespace {

/// A covariance counts as zero under this share of its steady size, which is some way above rounding.
constexpr double kNegligibleShare = 1e-13;

bool negligible(const Mat& covariance, const Vec& deviations) {
  for (Index i = 0; i < deviations.size(); ++i)
    if (!(std::abs(covariance(i, i)) <= kNegligibleShare * deviations[i] * deviations[i])) return false;
  return true;
}

/// (I + P N)^-1 P, by way of P's square root.
Mat updated_covariance(const Mat& P, const Mat& N) {
  const Mat root = pivoted_cholesky(P).rows;
  Mat information = sandwich(root, N);
  information.diagonal().array() += 1;
  return mul(root.transpose(), solve_semidefinite(information, root));
}

/// Calls visit(k, map T^k) for each k under `count`, and returns map T^count. A visit may spoil its matrix.
template <class Visit>
Mat for_each_power(Mat map, const Mat& T, Index count, const Visit& visit) {
  Mat next = map;
  for (Index k = 0; k < count; ++k, map.swap(next)) {
    poll(k);
    small_product(next, map, T);
    visit(k, map);
  }
  return map;
}

}  // namespace

void ErrorReadout::add_outer(double* out, In a, In b, double alpha) const {
  if (full) return add_product({out, a.rows, a.rows, a.rows}, a, b.t(), alpha);
  for (Index i = 0; i < a.rows; ++i) {
    double sum = 0;
    for (Index j = 0; j < a.cols; ++j) sum += a(i, j) * b(i, j);
    out[i] += alpha * sum;
  }
}

StartError::StartError(const Predictor& predictor)
    : U(Mat::Zero(predictor.nx, predictor.nx)), JP(U), Lt(U), predictor_(predictor), product_(U) {}

void StartError::reset(const Mat& covariance) {
  forgotten = covariance.size() == 0 || negligible(covariance, predictor_.state_std);
  if (!forgotten) U = covariance;
}

void StartError::form_transition(const KalmanFilter& filter, const Element& e) {
  Lt = e.Ft;
  if (filter.certain) return;
  small_product(JP, e.J, filter.updated_P);
  small_product(Lt, JP, e.Ft, -1, true);
}

void StartError::advance(const KalmanFilter& filter, const Element& e) {
  if (forgotten) return;
  form_transition(filter, e);
  small_product(product_, U, Lt);
  small_product(U, Lt.transpose(), product_);
  forgotten = negligible(U, predictor_.state_std);
}

const Mat* StartError::total(const KalmanFilter& filter) {
  if (forgotten) return filter.certain ? nullptr : &filter.P;
  if (filter.certain) return &U;
  product_ = filter.P + U;
  return &product_;
}

SampleErrors::SampleErrors(const ErrorReadout& readout)
    : b(readout.H),
      c(readout.M),
      readout_(readout),
      on_missing_(readout.D.cols(), readout.H.rows()),
      product_(readout.H),
      weighted_(readout.H.rows(), readout.D.cols()) {}

void SampleErrors::add_mapped(const Mat& map, const Mat& covariance, double* out) {
  small_product(product_, map, covariance);
  readout_.add_outer(out, product_, map);
}

void SampleErrors::add_updated(const GapFilter& filter, const Element& e, double* out) {
  const SampleModel& sample = filter.sample;
  const bool smooths = c.size() > 0;
  b = readout_.H;
  c = readout_.M;
  if (const Index m = size_of(sample.missing()); m > 0) {
    for (Index i = 0; i < m; ++i) on_missing_.row(i) = readout_.D.col(sample.missing()[i]);
    const In D = In(on_missing_.topRows(m)).t();
    small_product(b, D, sample.on_state(), 1, true);
    small_product(weighted_.leftCols(m), D, sample.covariance());
    readout_.add_outer(out, weighted_.leftCols(m), D);
    if (smooths) small_product(c, D, sample.with_next_state(), 1, true);
  }
  if (filter.kalman.certain) return;
  add_mapped(b, filter.kalman.updated_P, out);
  if (smooths) small_product(c, product_, e.Ft, 1, true);
  small_product(b, product_, e.J, -1, true);
}

ErrorSweep::ErrorSweep(const Predictor& predictor, const ErrorReadout& readout, Index steps)
    : predictor_(predictor),
      readout_(readout),
      steps_(steps),
      filter_(predictor),
      start_(predictor),
      errors_(readout),
      steady_ahead_(readout.steady),
      complete_(Vec::Zero(predictor.ns)) {
  const Mat noise = steps > 1 ? sandwich(predictor.gains.K, predictor.gains.Se) : Mat();
  ahead_ = for_each_power(readout.H, predictor.system.A, steps - 1, [&](Index, const Mat& map) {
    errors_.add_mapped(map, noise, steady_ahead_.data());
  });
}

void ErrorSweep::run(In samples, const Boundary& boundary, bool opens, Out out) {
  // Rounding can leave a variance just below zero, and an unstable A can make it overflow.
  const auto root = [](double variance) {
    return std::isnan(variance) ? HUGE_VAL : std::sqrt(std::max(variance, 0.0));
  };
  fill_rows(out, readout_.full ? steady_ahead_ : Vec(steady_ahead_.unaryExpr(root)));
  is_open_.assign(out.rows, false);
  opened_.clear();
  recorded_ = 0;
  filter_.kalman.reset({}, boundary.P);
  start_.reset(boundary.U);

  if (opens && steps_ > 1) predict_from_start(out);
  const bool smooths = readout_.M.size() > 0;
  // While P lasts it is part of N, so the closed form needs it to have died away by a cut.
  const bool separable =
      filter_.kalman.certain || (start_.forgotten && (!boundary.N.size() || reach() < out.rows));
  if (samples.empty() && smooths && separable) {
    smooth_complete(boundary.N, out);
  } else if (samples.empty() && filter_.kalman.certain) {
    predict_complete(out);
  } else {
    sweep_forward(samples, boundary, out);
    if (smooths) sweep_backward(boundary.N, out);
  }

  const Index n = readout_.H.rows();
  for (Index row : opened_) {
    double* values = out.data + row * out.stride;
    for (Index i = 0; i < n; ++i) {
      if (!readout_.full) values[i] = root(values[i]);
      for (Index j = 0; readout_.full && j < i; ++j) values[i * n + j] = values[j * n + i];
    }
  }
}

double* ErrorSweep::open_row(Out out, Index row, const Vec& steady) {
  double* values = out.data + row * out.stride;
  if (is_open_[row]) return values;
  is_open_[row] = true;
  opened_.push_back(row);
  std::copy_n(steady.data(), out.cols, values);
  return values;
}

/// A trial's first rows look ahead from its start, and so by fewer steps.
void ErrorSweep::predict_from_start(Out out) {
  const Mat noise = sandwich(predictor_.gains.K, predictor_.gains.Se);
  const Mat* start = start_.total(filter_.kalman);
  Vec steady = readout_.steady;
  for_each_power(readout_.H, predictor_.system.A, std::min(steps_ - 1, out.rows),
                 [&](Index row, const Mat& map) {
                   double* values = open_row(out, row, steady);
                   if (start) errors_.add_mapped(map, *start, values);
                   errors_.add_mapped(map, noise, steady.data());
                 });
}

/// L = F throughout, so U's share at row k is (H F^k) U (H F^k)'. That spares the products of two squares.
void ErrorSweep::predict_complete(Out out) {
  if (start_.forgotten) return;
  for_each_power(ahead_, predictor_.F, std::min(reach(), out.rows - steps_ + 1),
                 [&](Index row, const Mat& map) {
                   errors_.add_mapped(map, start_.U, open_row(out, row + steps_ - 1, steady_ahead_));
                 });
}

/// With D = W - N at the end of n rows, and C = M F'^j where j of them remain after row k, the end adds
/// C D C'. The start adds b U b', for b = (H - M W F) F^k + C D F^n. If the start is estimated, U is its
/// covariance given all the rows.
void ErrorSweep::smooth_complete(const Mat& last_N, Out out) {
  const Mat& W = predictor_.J_total;
  const Index n = out.rows;
  const Index rows = std::min(reach(), n);
  const Index width = readout_.M.rows();
  const Mat lack = last_N.size() ? Mat(W - last_N) : W;
  Mat weighted(rows * width, W.cols());  // C D, by j
  for_each_power(readout_.M, predictor_.Ft, rows, [&](Index j, const Mat& C) {
    small_product(weighted.middleRows(j * width, width), C, lack);
    readout_.add_outer(open_row(out, n - 1 - j, steady_ahead_), weighted.middleRows(j * width, width), C);
  });
  if (filter_.kalman.certain && start_.forgotten) return;

  const Mat across = rows == n ? power(predictor_.F, n) : Mat(Mat::Zero(W.rows(), W.cols()));
  const Mat U = filter_.kalman.certain
                    ? start_.U
                    : updated_covariance(filter_.kalman.P, Mat(W - sandwich(across.transpose(), lack)));
  if (rows == n) weighted = mul(weighted, across);
  for_each_power(readout_.H - mul(readout_.M, W, predictor_.F), predictor_.F, rows, [&](Index k, Mat& b) {
    if (rows == n) b += weighted.middleRows((n - 1 - k) * width, width);
    errors_.add_mapped(b, U, open_row(out, k, steady_ahead_));
  });
}

void ErrorSweep::sweep_forward(In samples, const Boundary& boundary, Out out) {
  const KalmanFilter& kalman = filter_.kalman;
  const Index rows = std::max<Index>(0, out.rows - steps_ + 1);
  const View all =
      samples.empty() ? View(complete_.data(), rows, predictor_.ns, 0, 1) : samples.slice(0, rows);
  const auto step = [&](Index row, const Element& e) {
    double* values = open_row(out, row + steps_ - 1, steady_ahead_);
    if (readout_.D.size() == 0) {
      if (const Mat* total = start_.total(kalman)) errors_.add_mapped(ahead_, *total, values);
    } else {
      errors_.add_updated(filter_, e, values);
      if (readout_.M.size())
        record(row, e);
      else if (!start_.forgotten)
        errors_.add_mapped(errors_.b, start_.U, values);
    }
    start_.advance(kalman, e);
  };
  // Complete rows in the steady state keep its errors, which do not depend on x.
  const auto leap = [&](Index row, const Element&) -> Index {
    if (!kalman.certain || !start_.forgotten) return 0;
    Index end = samples.empty() ? rows : row;
    while (end < rows && !Vec::Map(all.data + end * all.row_stride, predictor_.ny).hasNaN()) ++end;
    return end - row;
  };
  filter_.run(all, boundary, step, leap);
}

void ErrorSweep::record(Index row, const Element& e) {
  if (recorded_ == size_of(records_)) records_.emplace_back();
  Record& r = records_[recorded_++];
  start_.form_transition(filter_.kalman, e);
  r.row = row;
  r.b = errors_.b;
  r.c = errors_.c;
  r.Lt = start_.Lt;
  r.information = e.J;
  if (!filter_.kalman.certain) add_product(r.information, start_.JP, e.J, -1);
  if (start_.forgotten)
    r.U.resize(0, 0);
  else
    r.U = start_.U;
}

void ErrorSweep::sweep_backward(const Mat& last_N, Out out) {
  const Mat& W = predictor_.J_total;
  const Vec sizes = inverse_roots(W.diagonal()).cwiseInverse();
  Vec of_adjoint = Vec::Zero(out.cols);
  errors_.add_mapped(readout_.M, W, of_adjoint.data());

  // It is W - N that is followed, since that dies away to zero.
  Mat lack = last_N.size() ? Mat(W - last_N) : W;
  Mat N(W.rows(), W.cols());
  Mat product(W.rows(), W.cols());
  Mat cN(readout_.M.rows(), W.cols());
  for (Index row = out.rows - 1; row >= 0; --row) {
    if (negligible(lack, sizes)) {
      if (recorded_ == 0) return;
      row = records_[recorded_ - 1].row;
    }
    poll(row);
    double* values = open_row(out, row, steady_ahead_);
    if (recorded_ == 0 || records_[recorded_ - 1].row != row) {
      errors_.add_mapped(readout_.M, lack, values);
      assign_product(product, lack, predictor_.F);
      assign_product(lack, predictor_.Ft, product);
      continue;
    }
    Record& r = records_[--recorded_];
    N = W - lack;
    assign_product(cN, r.c, N);
    Eigen::Map<Vec>(values, out.cols) += of_adjoint;
    readout_.add_outer(values, cN, r.c, -1);
    if (r.U.size()) {
      add_product(r.b, cN, r.Lt.transpose(), -1);
      errors_.add_mapped(r.b, r.U, values);
    }
    assign_product(product, r.Lt, N);
    lack = W - r.information;
    add_product(lack, r.Lt, product.transpose(), -1);
  }
}

}  // namespace psidx
