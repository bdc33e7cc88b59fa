#include "steps/residual_sums.hpp"

#include <algorithm>

namespace psidx {
namespace {

/// [C(0), C(1), ..]
Mat all_lags(const LaggedSums& sums, const StateLags& state_lags, const SteadyLoop& loop) {
  const Index d = sums.channels;
  const Index ns = loop.input_matrix.rows();
  Mat lags =
      beside(Mat(mul(loop.input_matrix.transpose(), sums.lags.topRightCorner(ns, state_lags.edges.cols())) -
                 state_lags.edges),
             state_lags.last);
  for (Index b = sums.window - 2; b >= 0; --b)
    add_product(lags.middleCols(b * d, d), loop.F, lags.middleCols((b + 1) * d, d));
  return lags;
}

}  // namespace

Mat residual_products(const LaggedSums& sums, const StateLags& state_lags, const SteadyLoop& loop,
                      const Readout& estimate, const Indices& rows, const Indices& entries) {
  const Index d = sums.channels;
  const Index ns = loop.input_matrix.rows();
  const Index samples = *std::max_element(entries.begin(), entries.end()) / d + 1;
  // What the estimate takes from the state, and from the sample, l steps before.
  std::vector<Mat> from_state{estimate.on_states};
  std::vector<Mat> from_sample{estimate.on_samples};
  for (Index l = 1; l < samples; ++l) {
    from_sample.push_back(mul(loop.input_matrix, from_state.back()));
    from_state.push_back(mul(loop.Ft, from_state.back()));
  }

  // A residual is window * on_window - x[t] * on_start.
  Mat on_window = Mat::Zero(samples * d, size_of(entries));
  Mat on_start(loop.F.rows(), size_of(entries));
  for (Index k = 0; k < size_of(entries); ++k) {
    const Index sample = entries[k] / d;
    const Index channel = entries[k] % d - ns;
    on_window(entries[k], k) = 1;
    for (Index l = 0; l <= sample; ++l)
      on_window.col(k).segment((sample - l) * d, ns) = -from_sample[l].col(channel);
    on_start.col(k) = from_state[sample].col(channel);
  }
  Mat products = hankel_map(sums, rows, range(0, samples * d)).times(on_window);
  add_product(products, pick_cols(all_lags(sums, state_lags, loop), rows).transpose(), on_start,
              -1 / double(sums.count));
  return products;
}

}  // namespace psidx
