#include "fit/projector.hpp"

#include <algorithm>
#include <cmath>

#include "base/errors.hpp"
#include "fit/validate.hpp"
#include "linalg/triangular.hpp"

namespace psidx {
namespace {

// Conditions of the Gram matrix past which Cholesky, and then QR too, leave no digits worth having.
constexpr double kCholeskyLimit = 1e12, kRankLimit = 1e28;
// With fewer windows than regressors the past fits any future exactly, and a token ridge would do the same.
constexpr double kFewWindowsRidge = 0.3;

/// Consecutive channels of one sample of a window, which go to consecutive places from `to` on.
struct Strip {
  Index channel, count, to;
};

/// By sample. An entry is sample * channels + channel.
std::vector<std::vector<Strip>> strips_of(const Indices& entries, const Moments& m) {
  std::vector<std::vector<Strip>> strips(m.window);
  for (Index k = 0; k < size_of(entries); ++k) {
    std::vector<Strip>& own = strips[entries[k] / m.channels];
    if (!own.empty() && entries[k] == entries[k - 1] + 1)
      ++own.back().count;
    else
      own.push_back({entries[k] % m.channels, 1, k});
  }
  return strips;
}

/// The mean products of two lists of entries of a window.
Mat gather(const Moments& m, const Indices& rows, const Indices& cols) {
  const auto left = strips_of(rows, m), right = strips_of(cols, m);
  Mat out(size_of(rows), size_of(cols));
  const auto needs = [&](Index a, Index b) { return !left[a].empty() && !right[b].empty(); };
  const auto place = [&](const Strip& r, const Strip& c, const auto& block) {
    out.block(r.to, c.to, r.count, c.count) = block * (1 / double(m.count));
  };
  m.for_each_block([&](Index a, Index b) { return needs(a, b) || needs(b, a); },
                   [&](Index a, Index b, const Mat& block) {
                     for (const Strip& r : left[b])
                       for (const Strip& c : right[a])
                         if (a < b || r.channel < m.first)
                           place(r, c,
                                 block.block(c.channel - m.first, r.channel, c.count, r.count).transpose());
                     for (const Strip& r : left[a])
                       for (const Strip& c : right[b])
                         if (r.channel >= m.first)
                           place(r, c, block.block(r.channel - m.first, c.channel, r.count, c.count));
                   });
  return out;
}

Indices first_of(Indices entries, Index count) {
  entries.resize(count);
  return entries;
}

double gram_condition(const Mat& factor) {
  return std::pow(condition_number(factor.leftCols(factor.rows())), 2);
}

}  // namespace

Projector::Projector(const Screened& screened, const Runner& runner, const FitOptions& options, Pass pass,
                     Moments moments, const Mat& filled)
    : screened_(screened),
      runner_(runner),
      shape_(screened.shape),
      wanted_(options.factorization),
      nx_(options.nx),
      both_directions_(shape_.nz > 0 && options.backward != Backward::none),
      pass_(std::move(pass)),
      moments_(std::move(moments)) {
  if (filled.size() == 0) return;
  filled_ = filled / double(moments_.count + moments_.rest_count);
  symmetrize(filled_);
  moments_.lags.topLeftCorner(shape_.ny, shape_.ny) += double(moments_.count) * filled_;
}

/// The regressors, and then the later y.
Indices Projector::entries(bool reversed) const {
  const Index w = shape_.length(), d = pass_.width();
  Indices out;
  const auto add = [&](Index sample, Index first, Index count) {
    for (Index c = first; c < first + count; ++c) out.push_back((reversed ? w - 1 - sample : sample) * d + c);
  };
  for (Index sample = w - 1; sample >= 0; --sample) add(sample, shape_.ny, shape_.nu);
  for (Index sample = 0; sample < 2 * shape_.horizon; ++sample) add(sample, 0, shape_.ny);
  return out;
}

Indices Projector::z_entries(bool reversed) const {
  Indices out;
  for (Index sample = shape_.horizon; sample < shape_.horizon + shape_.z_horizon; ++sample)
    for (Index c : screened_.z_future)
      out.push_back((reversed ? shape_.length() - 1 - sample : sample) * pass_.width() + pass_.ns() + c);
  return out;
}

/// What the ridges add to the regressors' Gram diagonal.
Vec Projector::penalties(const Vec& diagonal, double ridge, bool reversed) const {
  const Indices at = entries(reversed);
  Vec added(diagonal.size());
  for (Index k = 0; k < added.size(); ++k) {
    const Index sample = at[k] / pass_.width(), channel = at[k] % pass_.width();
    const double usual = std::pow(screened_.spread[channel], 2);
    // An input that moves only at a trial's very edge can be zero in all windows at some lag.
    added[k] =
        std::max(diagonal[k], 1e-6 * usual) * (channel < shape_.ny ? ridge : 1 / double(moments_.count));
    // A lag that never varies would look free of noise, and get a huge gain.
    if (channel < shape_.ny) added[k] += screened_.flat_lags(sample, channel) * usual;
  }
  return added;
}

bool Projector::by_cholesky(bool reversed, Factored& out) const {
  const Indices columns = entries(reversed);
  Mat& factor = out.projection.factor;
  factor = gather(moments_, first_of(columns, shape_.regressors()), columns);
  factor.diagonal() += penalties(factor.diagonal(), out.ridge, reversed);
  if (!cholesky(factor)) return false;
  out.condition = gram_condition(factor);
  return true;
}

void Projector::run_triangle() {
  require_memory(shape_, nx_, true);
  const Index q = shape_.regressors(), w = shape_.length(), d = pass_.width();
  pass_.kind = Pass::Kind::triangle;
  pass_.columns = entries(false);
  // A longer z_horizon leaves samples of y that only the reversed windows use.
  for (Index sample = 2 * shape_.horizon; sample < w && both_directions_; ++sample)
    for (Index c = 0; c < shape_.ny; ++c) pass_.columns.push_back(sample * d + c);
  pass_.pivots = both_directions_ ? size_of(pass_.columns) : q;
  const Index z_begin = size_of(pass_.columns);
  for (Index entry : z_entries(false)) pass_.columns.push_back(entry);
  triangle_ = complete(runner_, pass_).factor / std::sqrt(double(moments_.count));
  if (filled_.size() == 0) return;
  const Mat root = pivoted_cholesky(filled_).rows;
  for (Index at = w * shape_.nu; at < z_begin; at += shape_.ny) {
    Mat rows = Mat::Zero(root.rows(), triangle_.cols());
    rows.middleCols(at, shape_.ny) = root;
    qr_update(triangle_, rows);
  }
}

void Projector::by_qr(bool reversed, Factored& out) {
  if (triangle_.size() == 0) run_triangle();
  const Index q = shape_.regressors(), width = q + shape_.later_y(),
              z_width = reversed ? 0 : shape_.z_horizon * shape_.nz;
  Mat factor;
  if (reversed) {
    Indices place(shape_.length() * pass_.width()), columns;
    for (Index k = 0; k < size_of(pass_.columns); ++k) place[pass_.columns[k]] = k;
    for (Index entry : entries(true)) columns.push_back(place[entry]);
    factor.setZero(q, width);
    qr_update_copy(factor, pick_cols(triangle_, columns));
  } else {
    factor = beside(triangle_.topLeftCorner(q, width), triangle_.topRightCorner(q, z_width));
  }
  // A ridge is one more row for each regressor.
  const Vec added = penalties(factor.leftCols(q).colwise().squaredNorm(), out.ridge, reversed).cwiseSqrt();
  const Index count = out.ridge > 0 || screened_.flat_lags.any() ? q : shape_.length() * shape_.nu;
  for (Index top = 0; top < count; top += 256) {
    Mat rows = Mat::Zero(std::min<Index>(256, count - top), factor.cols());
    for (Index k = 0; k < rows.rows(); ++k) rows(k, top + k) = added[top + k];
    qr_update(factor, rows);
  }
  out.projection = {factor.leftCols(width), factor.rightCols(z_width)};
  out.condition = gram_condition(out.projection.factor);
}

Factored Projector::factor(bool reversed, double ridge, bool qr) {
  Factored out;
  out.ridge = ridge;
  out.reason = wanted_ == Factorization::automatic ? "well conditioned" : "as asked";
  if (!qr) {
    const bool done = by_cholesky(reversed, out);
    if (done && out.condition < kCholeskyLimit) return out;
    out.reason = done ? text("the Gram matrix has condition ", out.condition) : "Cholesky failed";
    if (wanted_ == Factorization::cholesky) {
      if (!done)
        refuse(
            "Cholesky failed, as it does on low-pass filtered, oversampled or noise-free data; use "
            "factorization \"auto\" or \"qr\", or a ridge");
      out.warnings.push_back(out.reason +
                             ", so Cholesky keeps few digits; use factorization \"auto\" or \"qr\"");
      return out;
    }
  }
  out.qr = true;
  by_qr(reversed, out);
  if (out.condition < kRankLimit || ridge >= kRankRidge) return out;
  out.deficient = true, out.ridge = kRankRidge;
  by_qr(reversed, out);
  return out;
}

Factored Projector::forward(double ridge) {
  const Index q = shape_.regressors();
  const bool few = moments_.count <= q && ridge == 0;
  Factored out = factor(false, few ? kFewWindowsRidge : ridge, wanted_ == Factorization::qr);
  if (few)
    out.warnings.push_back(text("there are only ", counted(moments_.count, "window"), " for ", q,
                                " regressors, so ridge = ", kFewWindowsRidge,
                                " was used; choose a ridge, lower horizon, or give well over ",
                                q + shape_.length(), " samples"));
  else if (moments_.count < 2 * q && ridge == 0)
    out.warnings.push_back(
        text("there are only ", counted(moments_.count, "window"), " for ", q,
             " regressors, so the model will overfit; choose a ridge (try 0.3) or lower horizon"));
  if (!out.qr) out.projection.z = z_coordinates(out.projection.factor, moments_, false);
  return out;
}

Factored Projector::with_ridge(const Factored& forward, double ridge) {
  Factored out = factor(false, ridge, forward.qr);
  if (out.qr == forward.qr) out.reason = forward.reason;
  out.warnings = forward.warnings, out.deficient = forward.deficient;
  if (!out.qr) out.projection.z = z_coordinates(out.projection.factor, moments_, false);
  return out;
}

Factored Projector::backward(const Factored& forward) { return factor(true, forward.ridge, forward.qr); }

// Also right for a QR factor: the error grows with that factor's condition, not with its square.
Mat Projector::z_coordinates(const Mat& factor, const Moments& moments, bool reversed) const {
  Mat z = gather(moments, first_of(entries(reversed), factor.rows()), z_entries(reversed));
  solve_upper_transposed(factor.leftCols(factor.rows()), z);
  return z;
}

Mat Projector::z_now(const Mat& factor) const {
  const Index sample = shape_.horizon * pass_.width();
  Mat z = gather(moments_, first_of(entries(false), factor.rows()),
                 range(sample + pass_.ns(), sample + pass_.width()));
  solve_upper_transposed(factor.leftCols(factor.rows()), z);
  return z;
}

Vec Projector::offsets(const Mat& factor) const {
  const Mat means = moments_.window_sums() / double(moments_.count);
  const Indices at = entries(false);
  const Index q = factor.rows(), ny = shape_.ny;
  // The windows' mean, and then a constant in each channel of y.
  Mat shapes = Mat::Zero(q, 1 + ny);
  for (Index k = 0; k < q; ++k) {
    shapes(k, 0) = means.data()[at[k]];
    if (const Index channel = at[k] % pass_.width(); channel < ny) shapes(k, 1 + channel) = 1;
  }
  solve_upper_transposed(factor.leftCols(q), shapes);
  // The factor is of products about the centre. One more row makes it of those about the windows' mean.
  const Vec mean = shapes.col(0), z_mean = means.row(shape_.horizon).tail(pass_.width() - pass_.ns());
  const Vec extra = mean / std::sqrt(std::max(1 - mean.squaredNorm(), 1e-14));
  const auto centred = [&](const Mat& a) { return above(a, mul(extra.transpose(), a)); };
  shapes = centred(shapes);
  const Mat z = centred(z_now(factor) - mul(mean, z_mean.transpose()));

  Vec out = Vec::Zero(pass_.width());
  out.head(ny) = least_squares(shapes.rightCols(ny), shapes.leftCols(1));
  const Vec left = shapes.col(0) - apply(shapes.rightCols(ny), Vec(out.head(ny)));
  out.tail(z.cols()) = z_mean - apply(z.transpose(), left);
  return out;
}

Index Projector::input_rank() const {
  const Indices inputs = first_of(entries(false), shape_.length() * shape_.nu);
  // A step leaves each lag one sample of its own, about 1 / windows of its variance.
  return size_of(
      pivoted_cholesky(gather(moments_, inputs, inputs), std::min(1e-10, 0.01 / double(moments_.count)))
          .pivots);
}

}  // namespace psidx
