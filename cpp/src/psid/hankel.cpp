#include "psid/hankel.hpp"

#include "base/machine.hpp"

namespace psidx {
namespace {

Index entry(const WindowShape& shape, Direction direction, Index sample, Index channel) {
  const Index place = direction == Direction::forward ? sample : shape.length() - 1 - sample;
  return place * shape.channels() + channel;
}

/// Consecutive channels of one sample, which are the columns from `column` on of a Hankel matrix.
struct ChannelRun {
  Index channel, count, column;
};

std::vector<std::vector<ChannelRun>> runs_by_sample(const Indices& entries, const LaggedSums& sums) {
  std::vector<std::vector<ChannelRun>> runs(sums.window);
  for (Index k = 0; k < size_of(entries); ++k) {
    std::vector<ChannelRun>& own = runs[entries[k] / sums.channels];
    if (!own.empty() && entries[k] == entries[k - 1] + 1)
      ++own.back().count;
    else
      own.push_back({entries[k] % sums.channels, 1, k});
  }
  return runs;
}

}  // namespace

Indices WindowShape::y_entries(Direction direction) const {
  Indices out;
  const Indices within = [&] {
    Indices order = range(0, ny + nu);
    if (feedthrough) std::rotate(order.begin(), order.begin() + ny, order.end());
    return order;
  }();
  for (Index sample = 0; sample < (nu > 0 ? length() : 2 * horizon); ++sample)
    for (Index c : within) out.push_back(entry(*this, direction, sample, c));
  return out;
}

Indices WindowShape::regressor_entries(Direction direction) const {
  Indices out = y_entries(direction);
  out.resize(regressors());
  return out;
}

Indices WindowShape::z_entries(Direction direction) const {
  Indices out;
  for (Index sample = horizon; sample < horizon + z_horizon; ++sample)
    for (Index c : z_independent) out.push_back(entry(*this, direction, sample, ny + nu + c));
  return out;
}

Indices WindowShape::z_now_entries() const {
  return range(horizon * channels() + ny + nu, (horizon + 1) * channels());
}

Mat WindowShape::made_up_for_holes(Mat columns, const Indices& entries) const {
  for (Index k = 0; k < columns.cols() && z_lag_weights.size(); ++k)
    columns.col(k) *= z_lag_weights(entries[k] / channels(), entries[k] % channels() - ny - nu);
  return columns;
}

Mat hankel_products(const LaggedSums& sums, const Indices& rows, const Indices& cols, bool upper) {
  const auto left = runs_by_sample(rows, sums);
  const auto right = runs_by_sample(cols, sums);
  const auto needed = [&](Index a, Index b) { return !left[a].empty() && !right[b].empty(); };
  Mat out = allocated(size_of(rows), size_of(cols));
  // The first touch of its pages takes longer than all the rest.
  share_out(out.rows(), kFlopsPerEntry * double(out.size()),
            [&](Index top, Index bottom) { out.middleRows(top, bottom - top).setZero(); });
  const auto place = [&](const ChannelRun& r, const ChannelRun& c, const auto& block) {
    if (upper && r.column >= c.column + c.count) return;
    out.block(r.column, c.column, r.count, c.count) = block * (1 / double(sums.count));
  };
  // G(a, b) is given for a <= b, and G(b, a) is its transpose.
  const auto visit = [&](Index a, Index b, const Mat& block) {
    for (const ChannelRun& r : left[b])
      for (const ChannelRun& c : right[a])
        if (a < b || r.channel < sums.first)
          place(r, c, block.block(c.channel - sums.first, r.channel, c.count, r.count).transpose());
    for (const ChannelRun& r : left[a])
      for (const ChannelRun& c : right[b])
        if (r.channel >= sums.first)
          place(r, c, block.block(r.channel - sums.first, c.channel, r.count, c.count));
  };
  sums.for_each_block([&](Index a, Index b) { return needed(a, b) || needed(b, a); }, visit);
  return out;
}

Vec window_means(const LaggedSums& sums, const Indices& entries) {
  const Mat totals = sums.window_sums();
  return Vec::Map(totals.data(), totals.size())(entries) / double(sums.count);
}

Mat regression_products(const LaggedSums& sums, const WindowShape& shape, const Indices& rows,
                        const Indices& cols, bool upper) {
  Mat products = hankel_products(sums, rows, cols, upper);
  // Sums without y's rows are of a residual, which has next to no mean.
  if (shape.about_means && sums.first == 0)
    add_product(products, window_means(sums, rows), window_means(sums, cols).transpose(), -1);
  return products;
}

LinearMap hankel_map(const LaggedSums& sums, const Indices& rows, const Indices& cols) {
  const auto between = [&sums](const Indices& from, const Indices& to) {
    return [&sums, from, to](In thin) -> Mat {
      const auto samples_of = [&](const Indices& entries) -> LaggedSums::Samples {
        const auto [least, greatest] = std::minmax_element(entries.begin(), entries.end());
        return {*least / sums.channels, *greatest / sums.channels + 1};
      };
      const Mat v = scatter(thin, from, sums.window * sums.channels, range(0, thin.cols), thin.cols);
      return pick_rows(sums.times(v, samples_of(from), samples_of(to)), to) / double(sums.count);
    };
  };
  return {size_of(rows), size_of(cols), between(cols, rows), between(rows, cols)};
}

}  // namespace psidx
