// The windows' R factor for low-pass filtered data, at the cost of lagged sums.
//
// Such a window is all but dependent within each channel. So each channel's part Y becomes V = U'^-1 Y, with
// U'U about its own Gram matrix. That is triangular in time, and leaves a Gram matrix G that Cholesky can
// factor. All but the last entry of V follow from the window before, as M V. So, as in
// passes/lagged_sums.hpp,
//
//   G = [M; 0] G [M; 0]' + [heads heads' - tails tails'   C]        C = sum of V w'
//                          [C'                             ]
//
// where w is V's last entry. The products of w with Y lose only U's condition, as QR does, not its square.
#include "base/interrupt.hpp"
#include "linalg/triangular.hpp"
#include "passes/gram.hpp"
#include "psid/projection.hpp"

namespace psidx {
namespace {

constexpr Index kWhiteningSamples = 8192;
/// M loses as many digits as U's condition has, and Cholesky as many as G's.
constexpr double kMostChannelCondition = 1e12, kMostWhitenedCondition = 1e8;
constexpr std::size_t kMostDoublings = 24;

/// Each channel's U^-1, by QR on an excerpt. Empty if one is too near to singular.
std::vector<Mat> channel_inverses(const Training& t, const Reading& reading) {
  GramRequest request(reading.over(excerpt(t.run.at_hand(t.trials), kWhiteningSamples)));
  request.form = GramRequest::Form::windows;
  request.pivots = reading.window;
  Pass pass;
  for (Index j = 0; j < reading.ns(); ++j) {
    request.entries.clear();
    for (Index a = 0; a < reading.window; ++a) request.entries.push_back(a * reading.width() + j);
    pass.push_back(shared(request));
  }
  std::vector<Mat> inverses;
  for (const ResultPtr& result : t.run.quiet().run(pass)) {
    const Mat& U = value_of<GramSums>(result).factor;
    if (!(condition_number(U) < kMostChannelCondition)) return {};
    solve_upper(U, inverses.emplace_back(identity(U.rows())));
  }
  return inverses;
}

/// b inverse^-1. The inverse as it was rounded is what defines V, so this needs more digits than it has.
Mat times_factor(In b, const Mat& inverse) {
  Mat out(b.rows, b.cols);
  std::vector<long double> row(b.cols);
  for (Index i = 0; i < b.rows; ++i)
    for (Index j = 0; j < b.cols; ++j) {
      row[j] = b(i, j);
      for (Index k = 0; k < j; ++k) row[j] -= row[k] * inverse(k, j);
      out(i, j) = double(row[j] /= inverse(j, j));
    }
  return out;
}

/// [M; 0] to the powers 1, 2, 4 and so on, until nothing is left. Empty if it does not decay.
std::vector<Mat> shift_powers(const Mat& inverse) {
  const Index n = inverse.rows() - 1;
  Mat later = zeros(n + 1, n + 1);
  later.bottomLeftCorner(n, n) = inverse.topLeftCorner(n, n);
  // M' = U later. Reversing both axes turns that into a product from the right.
  Mat shift = times_factor(Mat(later.reverse().transpose()), inverse.reverse().transpose()).reverse();
  std::vector<Mat> powers;
  for (; !shift.isZero(1e-15); shift = mul(shift, shift)) {
    if (powers.size() == kMostDoublings) return {};
    powers.push_back(shift);
  }
  return powers;
}

/// Turns the edges' products into G. Both have a block for each pair of channels, and the upper ones are
/// read.
bool complete_gram(GramSums& sums, const std::vector<Mat>& inverses) {
  const Index channels = size_of(inverses), L = inverses[0].rows();
  std::vector<std::vector<Mat>> powers;
  for (Index j = 0; j < channels; ++j) {
    if (powers.emplace_back(shift_powers(inverses[j])).empty()) return false;
    sums.last_lag.middleRows(j * L, L) = mul(inverses[j].transpose(), sums.last_lag.middleRows(j * L, L));
  }
  mirror_upper(sums.gram);
  for (Index i = 0; i < channels; ++i) {
    checkpoint();
    for (Index j = i; j < channels; ++j) {
      auto G = sums.gram.block(i * L, j * L, L, L);
      G.col(L - 1) = sums.last_lag.col(j).segment(i * L, L);
      G.row(L - 1) = sums.last_lag.col(i).segment(j * L, L);
      for (std::size_t k = 0; k < std::min(powers[i].size(), powers[j].size()); ++k)
        add_product(G, mul(powers[i][k], G), powers[j][k].transpose());
    }
  }
  mirror_upper(sums.gram);
  return true;
}

}  // namespace

Mat prewhitened_factor(const Training& t, const Hankel& hankel, const Indices& entries, Index pivots) {
  const Index L = hankel.sums.window, d = hankel.sums.channels;
  if (hankel.reading.use_holes) return {};
  GramRequest request(hankel.reading);
  request.form = GramRequest::Form::whitened;
  request.whitening = channel_inverses(t, hankel.reading);
  if (request.whitening.empty()) return {};
  GramSums sums = t.run(request);
  if (!complete_gram(sums, request.whitening)) return {};

  Indices columns;
  std::vector<Indices> of_channel(request.whitening.size());
  for (Index entry : entries) {
    of_channel[entry % d].push_back(size_of(columns));
    columns.push_back(entry % d * L + entry / d);
  }
  Mat factor = pick(sums.gram, {columns.begin(), columns.begin() + pivots}, columns);
  if (!cholesky(factor) || !(std::pow(condition_number(factor.leftCols(pivots)), 2) < kMostWhitenedCondition))
    return {};
  // Y' = V' U
  for (Index j = 0; j < size_of(of_channel); ++j) {
    const Index n = size_of(of_channel[j]);
    factor(Eigen::all, of_channel[j]) =
        mul(pick_cols(factor, of_channel[j]), times_factor(identity(n), request.whitening[j]));
  }
  return factor;
}

}  // namespace psidx
