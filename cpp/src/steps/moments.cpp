#include "steps/moments.hpp"

#include "base/interrupt.hpp"
#include "io/archive.hpp"

namespace psidx {
namespace {

/// c += (tails' tails - heads' heads), for sample a in the rows and samples b onward in the columns.
void add_edge_products(const Moments& m, Index a, Index b, Out c) {
  const Index size = (m.window - 1) * m.channels;
  for (const auto* edges : {&m.tails, &m.heads}) {
    const Index n = size_of(*edges) / size;
    if (n == 0) continue;
    add_product(c, View(edges->data() + a * m.channels + m.first, c.rows, n, 1, size),
                View(edges->data() + b * m.channels, n, c.cols, size, 1), edges == &m.tails ? 1 : -1);
  }
}

}  // namespace

Moments::Moments(Index window_length, Index channel_count, Index first_channel)
    : window(window_length),
      channels(channel_count),
      first(first_channel),
      lags(Mat::Zero(channels - first, window * channels)),
      sum(Vec::Zero(channels)),
      edge_sum(Vec::Zero(edge_size())),
      rest(Mat::Zero(channels - first, channels)),
      rest_sum(sum) {}

void Moments::add_edge(const double* samples, bool tail) {
  std::vector<double>& edges = tail ? tails : heads;
  edges.insert(edges.end(), samples, samples + edge_size());
  edge_sum += (tail ? 1.0 : -1.0) * Eigen::Map<const Vec>(samples, edge_size());
  fold_if_large();
}

void Moments::fold_if_large() {
  const Index rows = channels - first, held = size_of(heads) + size_of(tails);
  // Once the products exist, small batches keep the edges in cache.
  if (held / edge_size() < std::max<Index>(128, folded.size() ? 0 : (window - 1) * rows / 4)) return;
  if (folded.size() == 0) folded = Mat::Zero((window - 1) * rows, edge_size());
  for (Index a = 0; a < window - 1; ++a) {
    checkpoint();
    add_edge_products(*this, a, a, folded.block(a * rows, a * channels, rows, edge_size() - a * channels));
  }
  heads.clear(), tails.clear();
}

void Moments::merge(const Moments& other) {
  if (other.window == 0) return;
  if (window == 0) {
    *this = other;
    return;
  }
  count += other.count, lags += other.lags, sum += other.sum, edge_sum += other.edge_sum;
  rest += other.rest, rest_sum += other.rest_sum, rest_count += other.rest_count;
  if (folded.size() == 0)
    folded = other.folded;
  else if (other.folded.size())
    folded += other.folded;
  heads.insert(heads.end(), other.heads.begin(), other.heads.end());
  tails.insert(tails.end(), other.tails.begin(), other.tails.end());
  fold_if_large();
}

void Moments::recentre(const Vec& shift) {
  // sum (p - s)(q - s)' = sum p q' - (sum p - n s) s' - s (sum q)'
  const auto move = [&](Out block, const Vec& left_sum, const Vec& right_sum, Index n) {
    add_product(block, Vec(left_sum - double(n) * shift), shift.transpose(), -1);
    add_product(block, shift, right_sum.transpose(), -1);
  };
  const Mat later = window_sums();
  for (Index b = 0; b < window; ++b) move(lags.middleCols(b * channels, channels), sum, later.row(b), count);
  move(rest, rest_sum, rest_sum, rest_count);
  sum -= double(count) * shift, rest_sum -= double(rest_count) * shift;

  const Vec repeated = shift.replicate(window - 1, 1);
  Vec folded_sum = edge_sum;
  Index folded_count = 0;  // tails less heads; over all edges it is zero
  for (auto* edges : {&tails, &heads})
    for (Index at = 0, sign = edges == &tails ? 1 : -1; at < size_of(*edges); at += edge_size()) {
      Eigen::Map<Vec> edge(edges->data() + at, edge_size());
      folded_sum -= double(sign) * edge, folded_count -= sign;
      edge -= repeated;
    }
  if (folded.size() == 0) return;
  add_product(folded, Vec(folded_sum - double(folded_count) * repeated), repeated.transpose(), -1);
  add_product(folded, repeated, folded_sum.transpose(), -1);
}

Mat Moments::window_sums() const {
  Mat sums(window, channels);
  sums.row(0) = sum;
  for (Index a = 1; a < window; ++a)
    sums.row(a) = sums.row(a - 1) + edge_sum.segment((a - 1) * channels, channels).transpose();
  return sums;
}

void Moments::for_each_block(const std::function<bool(Index, Index)>& wanted,
                             const std::function<void(Index, Index, const Mat&)>& visit) const {
  const Index rows = channels - first;
  for (Index lag = 0; lag < window; ++lag) {
    checkpoint();
    Index last = window - 1 - lag;
    while (last >= 0 && !wanted(last, last + lag)) --last;
    Mat block = lags.middleCols(lag * channels, channels);
    for (Index a = 0; a <= last; ++a) {
      if (wanted(a, a + lag)) visit(a, a + lag, block);
      if (a == last) break;
      add_edge_products(*this, a, a + lag, block);
      if (folded.size()) block += folded.block(a * rows, (a + lag) * channels, rows, channels);
    }
  }
}

void records(Archive& archive, Moments& m) {
  archive("window", m.window), archive("channels", m.channels), archive("first", m.first);
  archive("count", m.count), archive("lags", m.lags), archive("sum", m.sum);
  archive("heads", m.heads), archive("tails", m.tails), archive("folded", m.folded);
  archive("edge_sum", m.edge_sum);
  archive("rest", m.rest), archive("rest_sum", m.rest_sum), archive("rest_count", m.rest_count);
}

}  // namespace psidx
