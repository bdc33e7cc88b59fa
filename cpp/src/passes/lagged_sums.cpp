#include "passes/lagged_sums.hpp"

#include <algorithm>
#include <utility>

#include "base/interrupt.hpp"
#include "base/machine.hpp"
#include "passes/spectra.hpp"

namespace psidx {
namespace {

/// Fewer edges than this make a slow matrix product, and more leave the cache.
constexpr Index kEdgeBatch = 128;

/// c += tails' tails - heads' heads, for sample a in the rows and samples b onward in the columns.
void add_edge_products(const LaggedSums& s, Index a, Index b, Out c) {
  const Index size = (s.window - 1) * s.channels;
  for (const auto* edges : {&s.tails, &s.heads}) {
    const Index n = size_of(*edges) / size;
    if (n == 0) continue;
    add_product(c, View(edges->data() + a * s.channels + s.first, c.rows, n, 1, size),
                View(edges->data() + b * s.channels, n, c.cols, size, 1), edges == &s.tails ? 1 : -1);
  }
}

/// Turns the sum of p q' over n terms into that of (p - shift)(q - shift)'.
void shift_products(Out products, const Vec& p_sum, const Vec& q_sum, Index n, const Vec& shift) {
  add_product(products, Vec(p_sum - double(n) * shift), shift.transpose(), -1);
  add_product(products, shift, q_sum.transpose(), -1);
}

/// A Fourier transform also pays for the overlap at the end of each run: about this many windows' worth.
constexpr Index kTransformOverhead = 12;
/// Windows in one matrix product, between checks for an interrupt.
constexpr Index kProductWindows = 512;

/// In a chunk with contiguous rows a window is a contiguous run of values. So the block Hankel matrix is the
/// chunk itself, seen with overlapping rows.
class LaggedSumsWorker : public Worker {
 public:
  LaggedSumsWorker(const LaggedSumsRequest& request, const Assignment& assignment)
      : request_(request),
        reading_(request.reading),
        chunk_(reading_, assignment.recording),
        states_(request.recursions, reading_, chunk_),
        of_residual_(request.estimate.on_states.size() > 0),
        d_(reading_.width()),
        sums_(reading_.window, d_, of_residual_ && !request.forward ? reading_.ny() : 0),
        ones_(Vec::Ones(reading_.layout.longest)),
        samples_(assignment.samples),
        by_spectra_(Spectra::pays(sums_.window, d_, d_ - sums_.first, samples_)) {
    sums_.centre = reading_.centre;
    if (request.recursions.given == Given::present)
      sums_.imputed_covariance = Mat::Zero(reading_.ny(), reading_.ny());
  }

  void add_chunk(Index chunk) override {
    chunk_.read(chunk);
    states_.run(sums_.imputed_covariance.size() ? &sums_.imputed_covariance : nullptr);
    if (of_residual_) states_.add_readout(request_.estimate, chunk_.samples().rightCols(reading_.nz()), -1);
    chunk_.zero_holes();
    const std::vector<Chunk::Run> windows = chunk_.runs(sums_.window, chunk_.usable());
    for (const Chunk::Run& run : windows) add_windows(run);
    if (!of_residual_) add_rest(windows);
  }

  ResultPtr finish() override {
    if (spectra_) {
      Mat lags = Mat::Zero(d_, sums_.window * d_);
      spectra_->finish(lags);
      spectra_.reset();
      sums_.lags += lags.bottomRows(d_ - sums_.first);
    }
    return as_result(std::move(sums_));
  }

 private:
  void add_windows(const Chunk::Run& run) {
    const Index count = run.end - run.begin;
    const Index rows = d_ - sums_.first;
    const double* first = &chunk_.samples()(run.begin, 0);
    sums_.count += count;
    if (!of_residual_) sums_.sum += apply(View(first, d_, count, 1, d_), ones_);
    if (run.opens) sums_.add_edge(first, false);
    if (run.closes) sums_.add_edge(first + count * d_, true);
    if (by_spectra_ && count * rows > kTransformOverhead * d_) {
      if (!spectra_) spectra_.emplace(sums_.window, d_, samples_);
      return spectra_->add(first, count);
    }
    for (Index at = 0; at < count; at += kProductWindows) {
      checkpoint();
      const Index n = std::min(kProductWindows, count - at);
      const View oldest_samples(first + at * d_ + sums_.first, rows, n, 1, d_);
      const View hankel(first + at * d_, n, sums_.window * d_, d_, 1);
      add_product(sums_.lags, oldest_samples, hankel);
    }
  }

  /// The usable rows that start no window: the end of each run of them.
  void add_rest(const std::vector<Chunk::Run>& windows) {
    auto next = windows.begin();
    for (const Chunk::Run& run : chunk_.runs(1, chunk_.usable())) {
      const bool starts_windows = next != windows.end() && next->begin == run.begin;
      const Index begin = starts_windows ? (next++)->end : run.begin;
      const In rows = chunk_.samples().middleRows(begin, run.end - begin);
      add_product(sums_.rest, rows.t(), rows);
      sums_.rest_sum += apply(rows.t(), ones_);
      sums_.rest_count += rows.rows;
    }
  }

  const LaggedSumsRequest& request_;
  const Reading& reading_;
  Chunk chunk_;
  ChunkStates states_;
  bool of_residual_;
  Index d_;
  LaggedSums sums_;
  Vec ones_;
  Index samples_;
  bool by_spectra_;
  std::optional<Spectra> spectra_;
};

}  // namespace

LaggedSums::LaggedSums(Index window_length, Index channel_count, Index first_channel)
    : window(window_length),
      channels(channel_count),
      first(first_channel),
      lags(Mat::Zero(channels - first, window * channels)),
      sum(Vec::Zero(channels)),
      edge_sum(Vec::Zero(edge_size())),
      rest(Mat::Zero(channels - first, channels)),
      rest_sum(sum) {}

void LaggedSums::add_edge(const double* samples, bool tail) {
  std::vector<double>& edges = tail ? tails : heads;
  edges.insert(edges.end(), samples, samples + edge_size());
  edge_sum += (tail ? 1.0 : -1.0) * Eigen::Map<const Vec>(samples, edge_size());
  compress_edges();
}

void LaggedSums::compress_edges() {
  const Index rows = channels - first;
  const Index held = (size_of(heads) + size_of(tails)) / edge_size();
  const Index worth_holding = edge_products.size() ? 0 : (window - 1) * rows / 4;
  if (held < std::max(kEdgeBatch, worth_holding)) return;
  if (edge_products.size() == 0) edge_products = Mat::Zero((window - 1) * rows, edge_size());
  for (Index a = 0; a < window - 1; ++a) {
    checkpoint();
    add_edge_products(*this, a, a,
                      edge_products.block(a * rows, a * channels, rows, edge_size() - a * channels));
  }
  heads.clear();
  tails.clear();
}

void LaggedSums::merge(const LaggedSums& other) {
  count += other.count;
  imputed_covariance += other.imputed_covariance;
  lags += other.lags;
  sum += other.sum;
  edge_sum += other.edge_sum;
  rest += other.rest;
  rest_sum += other.rest_sum;
  rest_count += other.rest_count;
  if (edge_products.size() == 0)
    edge_products = other.edge_products;
  else if (other.edge_products.size())
    edge_products += other.edge_products;
  heads.insert(heads.end(), other.heads.begin(), other.heads.end());
  tails.insert(tails.end(), other.tails.begin(), other.tails.end());
  compress_edges();
}

void LaggedSums::scale(double times) {
  LaggedSums out(window, channels, first);
  out.count = Index(times * double(count));
  out.lags = times * lags;
  out.sum = times * sum;
  out.imputed_covariance = times * imputed_covariance;
  *this = std::move(out);
}

void LaggedSums::recentre(const Vec& to) {
  const Vec shift = to - std::exchange(centre, to);
  if (shift.isZero(0)) return;
  const Mat later = window_sums();
  for (Index b = 0; b < window; ++b)
    shift_products(lags.middleCols(b * channels, channels), sum, later.row(b), count, shift);
  shift_products(rest, rest_sum, rest_sum, rest_count, shift);
  sum -= double(count) * shift;
  rest_sum -= double(rest_count) * shift;

  // Tails count as +1 and heads as -1, so all edges together count 0. Taking out those that are still held
  // leaves the sum and the count of those in edge_products.
  const Vec repeated = shift.replicate(window - 1, 1);
  Vec compressed_sum = edge_sum;
  Index compressed_count = 0;
  for (auto* edges : {&tails, &heads}) {
    const Index sign = edges == &tails ? 1 : -1;
    for (Index at = 0; at < size_of(*edges); at += edge_size()) {
      Eigen::Map<Vec> edge(edges->data() + at, edge_size());
      compressed_sum -= double(sign) * edge;
      compressed_count -= sign;
      edge -= repeated;
    }
  }
  if (edge_products.size())
    shift_products(edge_products, compressed_sum, compressed_sum, compressed_count, repeated);
}

LaggedSums LaggedSums::of_channels(const Indices& kept) const {
  const auto in_samples = [&](Index samples) {
    Indices entries;
    for (Index sample = 0; sample < samples; ++sample)
      for (Index channel : kept) entries.push_back(sample * channels + channel);
    return entries;
  };
  const auto of_edges = [&](const std::vector<double>& edges) {
    std::vector<double> picked;
    for (Index entry : in_samples(size_of(edges) / channels)) picked.push_back(edges[entry]);
    return picked;
  };
  const Indices in_edge = in_samples(window - 1);
  LaggedSums out(window, size_of(kept), 0);
  out.count = count;
  out.lags = pick(lags, kept, in_samples(window));
  out.sum = sum(kept);
  out.centre = centre(kept);
  out.heads = of_edges(heads);
  out.tails = of_edges(tails);
  if (edge_products.size()) out.edge_products = pick(edge_products, in_edge, in_edge);
  out.edge_sum = edge_sum(in_edge);
  out.rest = pick(rest, kept, kept);
  out.rest_sum = rest_sum(kept);
  out.rest_count = rest_count;
  return out;
}

// A block of the lags, or of the edges' products, is in G all the way down its diagonal. With the samples of
// v side by side, one product takes it through all those places.
Mat LaggedSums::times(const Mat& v, Samples given, Samples wanted) const {
  const Index d = channels;
  const Index m = v.cols();
  Mat wide(d, window * m);
  for (Index a = 0; a < window; ++a) wide.middleCols(a * m, m) = v.middleRows(a * d, d);
  const Mat tall = wide.transpose();
  Mat wide_out = Mat::Zero(d, window * m);
  Mat tall_out = Mat::Zero(window * m, d);  // for the blocks below the diagonal, so that none is transposed
  const double flops =
      2 * double(d * d * m) * double((given.end - given.begin) * (wanted.end - wanted.begin));
  share_out(d, flops, [&](Index top, Index bottom) {
    // Sample a of the result gains the block times sample a + shift of v, from a = least on.
    const auto add = [&](In block, Index shift, Index least) {
      const Index begin = m * std::max({least, wanted.begin, given.begin - shift});
      const Index n = m * std::min(wanted.end, given.end - shift) - begin;
      if (n > 0 && shift >= 0)
        small_product(wide_out.block(top, begin, bottom - top, n), block.slice(top, bottom),
                      wide.middleCols(begin + shift * m, n), 1, true);
      else if (n > 0)
        small_product(tall_out.block(begin, top, n, bottom - top), tall.middleRows(begin + shift * m, n),
                      block.columns(top, bottom), 1, true);
    };
    for (Index from = 0; from < (edge_products.size() ? window : 1); ++from)
      for (Index lag = 0; from + lag < window; ++lag) {
        const In block = from == 0 ? In(lags.middleCols(lag * d, d))
                                   : In(edge_products.block((from - 1) * d, (from - 1 + lag) * d, d, d));
        add(block, lag, from);
        if (lag > 0) add(block, -lag, from + lag);
      }
  });
  wide_out += tall_out.transpose();
  Mat out(window * d, m);
  for (Index a = 0; a < window; ++a) out.middleRows(a * d, d) = wide_out.middleCols(a * m, m);

  // An edge that is held adds the outer product of each of its shifts.
  for (const auto* edges : {&tails, &heads})
    for (Index shift = 1; shift < std::min(given.end, wanted.end) && !edges->empty(); ++shift) {
      // The shifted edges' part in these samples of a window.
      const auto part = [&](Samples of) -> In {
        const Index begin = std::max(of.begin, shift);
        return View(edges->data() + (begin - shift) * d, size_of(*edges) / edge_size(), (of.end - begin) * d,
                    edge_size(), 1);
      };
      const In from = part(given), to = part(wanted);
      add_product(out.middleRows(wanted.end * d - to.cols, to.cols), to.t(),
                  mul(from, v.middleRows(given.end * d - from.cols, from.cols)), edges == &tails ? 1 : -1);
    }
  return out;
}

Mat LaggedSums::window_sums() const {
  Mat sums(window, channels);
  sums.row(0) = sum;
  for (Index a = 1; a < window; ++a)
    sums.row(a) = sums.row(a - 1) + edge_sum.segment((a - 1) * channels, channels).transpose();
  return sums;
}

Mat LaggedSums::sample_gram() const {
  Mat out(channels + 1, channels + 1);
  out.topLeftCorner(channels, channels) = lags.leftCols(channels) + rest;
  out.col(channels).head(channels) = sum + rest_sum;
  out.row(channels).head(channels) = sum + rest_sum;
  out(channels, channels) = double(samples());
  return out;
}

void LaggedSums::for_each_block(const std::function<bool(Index, Index)>& wanted,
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
      if (edge_products.size()) block += edge_products.block(a * rows, (a + lag) * channels, rows, channels);
    }
  }
}

bool LaggedSumsRequest::served_by(const Request& other) const {
  if (!is_like(other) || recursions.state_width() + other.recursions.state_width() > 0) return false;
  const Vec apart = (reading.centre - other.reading.centre).cwiseAbs();
  // Holes are left at the centre, so sums with holes cannot be moved.
  return slack.size() && !reading.use_holes ? (apart.array() <= slack.array()).all() : apart.isZero(0);
}

WorkerPtr LaggedSumsRequest::worker(const Assignment& assignment) const {
  return std::make_unique<LaggedSumsWorker>(*this, assignment);
}

}  // namespace psidx
