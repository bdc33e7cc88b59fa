#include "cells/chain.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

#include "base/errors.hpp"
#include "base/interrupt.hpp"

namespace psidx {
namespace {

/// Rows whose likelihoods come from one product, and whose beliefs stay in the cache.
constexpr Index kBlockRows = 64;

void require_shares(const char* name, const Vec& values, Index size, double least) {
  require_matrix(name, view(values), size);
  if (!(values.array() >= least && values.array() <= 1).all()) refuse(name, " are not between 0 and 1");
}

void require_chain(const Chain& c, Index ns, Index nz) {
  constexpr Index kMostCells = 1 << 16;
  constexpr double kLeastShare = 1e-50;  // so that a belief cannot vanish
  const Index n = c.cells();
  const bool gaussian = c.precision.size() > 0;
  if (n < 1 || n > kMostCells) refuse("a chain has ", counted(n, "cell"));
  require_matrix("a chain's weights", view(c.on_samples), ns, n);
  require_matrix("a chain's constants", view(c.constants), gaussian ? 1 : ns, n);
  if (gaussian) require_matrix("a chain's precision", view(c.precision), ns, ns);
  require_matrix("a chain's moments", view(c.moments), 2 * nz, n);
  require_shares("a chain's moves", c.moves, size_of(c.from), 0);
  require_shares("a chain's jumps", c.jump, n, kLeastShare);
  require_shares("a chain's priors", c.prior, n, kLeastShare);
  for (const Indices* cells : {&c.from, &c.to})
    if (size_of(*cells) != c.moves.size() ||
        !std::all_of(cells->begin(), cells->end(), [&](Index cell) { return cell >= 0 && cell < n; }))
      refuse("a chain's moves are not between its cells");
}

}  // namespace

void require_cells(const Cells& cells, Index ns, Index nz) {
  for (const Chain& chain : cells.chains) require_chain(chain, ns, nz);
  require_matrix("the cells' mean", view(cells.mean), nz);
  require_matrix("the cells' variance", view(cells.variance), nz);
  for (const CellBlend* blend : {&cells.predict, &cells.filter, &cells.smooth}) {
    require_matrix("the chains' weights", view(blend->weights), size_of(cells.chains), kPowers);
    require_matrix("the beliefs' spread", view(blend->spread), nz);
    require_matrix("the blend's error", view(blend->error), nz);
  }
}

ChainFilter::Graph::Graph(const Indices& from, const Indices& to, const Vec& moves, Index cells)
    : order(cells) {
  std::vector<Indices> into(cells);
  for (Index k = 0; k < moves.size(); ++k) into[to[k]].push_back(k);
  std::iota(order.begin(), order.end(), 0);
  std::stable_sort(order.begin(), order.end(), [&](int a, int b) { return into[a].size() < into[b].size(); });
  for (int cell : order) {
    for (Index k : into[cell]) {
      sources.push_back(int(from[k] * kPowers));
      weights.push_back(moves[k]);
    }
    pairs.push_back(int(into[cell].size() + 1) / 2);
    sources.resize(sources.size() + into[cell].size() % 2);
    weights.resize(sources.size());
  }
}

ChainFilter::ChainFilter(const Chain& of, Index history)
    : chain(of),
      beliefs(zeros(history, kPowers * of.cells())),
      likelihoods(zeros(history, beliefs.cols())),
      forward_(of.from, of.to, of.moves, of.cells()),
      backward_(of.to, of.from, of.moves, of.cells()),
      constant_(of.constants.colwise().sum()),
      start_(of.prior.transpose().replicate(kPowers, 1).reshaped()),
      filled_(kBlockRows, of.on_samples.rows()),
      logs_(kBlockRows, of.cells()),
      expected_(of.moments.rows(), kPowers),
      later_(start_),
      scratch_(start_),
      system_(of.precision.rows() * (of.precision.rows() + of.cells())),
      offsets_(of.precision.rows()) {
  missing_.reserve(filled_.cols());
}

void ChainFilter::spread(bool forward, const double* belief, double* out) const {
  const Graph& g = forward ? forward_ : backward_;
  kernels::active().spread(
      {chain.cells(), g.order.data(), g.pairs.data(), g.sources.data(), g.weights.data(),
       (forward ? chain.jump : chain.prior).data(), (forward ? chain.prior : chain.jump).data()},
      belief, out);
}

Mat ChainFilter::ahead(Mat moments, Index samples) {
  constexpr double kSettled = 1e-14;
  for (Index first = 0; first < moments.rows(); first += kPowers) {
    auto rows = moments.middleRows(first, std::min(kPowers, moments.rows() - first));
    Mat lanes = beside(rows.transpose(), zeros(chain.cells(), kPowers - rows.rows())), next = lanes;
    for (Index step = 0; step < samples; ++step) {
      poll(step);
      spread(false, lanes.data(), next.data());
      lanes.swap(next);
      if (((lanes - next).colwise().norm().array() <= kSettled * rows.rowwise().norm().minCoeff()).all())
        break;
    }
    rows = lanes.leftCols(rows.rows()).transpose();
  }
  return moments;
}

// The missing values m were taken as zero. Of independent channels, their constants come off again. Gaussian
// ones are integrated out, which adds g' P[m, m]^-1 g / 2, with g = on_samples[m] - (P sample)[m].
void ChainFilter::allow_for_holes(const double* sample, const double* filled, double* log) {
  const Index ns = filled_.cols(), n = chain.cells();
  missing_.clear();
  for (Index j = 0; j < ns; ++j)
    if (std::isnan(sample[j])) missing_.push_back(j);
  const Index m = size_of(missing_);
  Eigen::Map<Eigen::RowVectorXd> logs(log, n);
  if (m == ns) return void(logs.setZero());
  if (m == 0 || chain.precision.size() == 0) {
    for (Index j : missing_) logs -= chain.constants.row(j);
    return;
  }
  Eigen::Map<Mat> system(system_.data(), m, m + n);
  for (Index i = 0; i < m; ++i) {
    for (Index j = 0; j < m; ++j) system(i, j) = chain.precision(missing_[i], missing_[j]);
    offsets_[i] = chain.precision.row(missing_[i]).dot(Vec::Map(filled, ns));
    system.row(i).tail(n) = chain.on_samples.row(missing_[i]).array() - offsets_[i];
  }
  eliminate(system.data(), m, m + n, nullptr);
  for (Index i = 0; i < m; ++i)
    logs.array() +=
        (chain.on_samples.row(missing_[i]).array() - offsets_[i]) * system.row(i).tail(n).array() / 2;
}

void ChainFilter::take(In samples, Index first_row, const std::function<void(Index)>& after) {
  const kernels::Table& kernel = kernels::active();
  const Index ns = filled_.cols(), n = chain.cells();
  kernel.copy_rows(samples.data, samples.row_stride, filled_.data(), ns, samples.rows, ns);
  kernel.zero_nans(filled_.data(), samples.rows * ns);
  kernel.copy_rows(constant_.data(), 0, logs_.data(), n, samples.rows, n);
  if (samples.rows == 1)
    kernel.combine(chain.on_samples.data(), n, ns, n, 1, filled_.data(), logs_.data());
  else
    small_product(logs_.topRows(samples.rows), filled_.topRows(samples.rows), chain.on_samples, 1, true);
  for (Index k = 0; k < samples.rows; ++k) {
    allow_for_holes(samples.data + k * samples.row_stride, &filled_(k, 0), &logs_(k, 0));
    kernel.temper(&logs_(k, 0), n, at(likelihoods, steps));
    if (steps > 0) spread(true, at(beliefs, steps - 1), scratch_.data());
    kernel.weigh((steps > 0 ? scratch_ : start_).data(), at(likelihoods, steps), n, at(beliefs, steps));
    ++steps;
    if (after) after(first_row + k);
  }
}

void ChainFilter::step(const double* sample) { take(View(sample, 1, filled_.cols()), 0, nullptr); }

void ChainFilter::step_back(Index step) {
  kernels::active().weigh(later_.data(), at(likelihoods, step), chain.cells(), scratch_.data());
  spread(false, scratch_.data(), later_.data());
}

const Mat& ChainFilter::expect(In moments, const double* belief) {
  kernels::active().expect(moments.data, moments.rows, belief, chain.cells(), expected_.data());
  expected_.bottomRows(expected_.rows() - moments.rows).setZero();
  return expected_;
}

const Mat& ChainFilter::expect(In moments, Index back) {
  if (back == 0) return expect(moments, steps > 0 ? at(beliefs, steps - 1) : start_.data());
  later_.setOnes();
  for (Index k = 1; k <= back; ++k) step_back(steps - k);
  kernels::active().weigh(later_.data(), at(beliefs, steps - 1 - back), chain.cells(), scratch_.data());
  return expect(moments, scratch_.data());
}

void ChainFilter::filter(In samples, const std::function<void(Index)>& after) {
  for (steps = 0; steps < samples.rows; checkpoint())
    take(samples.slice(steps, std::min(steps + kBlockRows, samples.rows)), steps, after);
}

void ChainFilter::smooth(In samples, In moments, Index first, const Visit& visit) {
  const Index block = beliefs.rows();
  Mat before_block(samples.rows / block + 1, beliefs.cols());
  filter(samples, [&](Index) {
    if (steps % block == 0) before_block.row(steps / block) = beliefs.row(block - 1);
  });
  later_.setOnes();
  for (Index end = samples.rows; end > first; checkpoint()) {
    const Index begin = (end - 1) / block * block;
    if (begin > 0 && end < samples.rows) beliefs.row(block - 1) = before_block.row(begin / block);
    for (steps = begin; steps < end && end < samples.rows;)
      take(samples.slice(steps, std::min(steps + kBlockRows, end)), steps, nullptr);
    sweep_back(std::max(begin, first), end, moments, visit);
    end = begin;
  }
}

void ChainFilter::smooth_roughly(In samples, In moments, const std::function<void(Index)>& after,
                                 const Visit& visit) {
  Index done = 0;
  filter(samples, [&](Index row) {
    after(row);
    if (steps < std::min(done + beliefs.rows(), samples.rows)) return;
    const Index end = steps < samples.rows ? steps - beliefs.rows() / 8 : steps;
    later_.setOnes();
    for (Index k = steps; k > end; --k) step_back(k - 1);
    sweep_back(std::exchange(done, end), end, moments, visit);
  });
}

void ChainFilter::sweep_back(Index begin, Index end, In moments, const Visit& visit) {
  for (Index row = end - 1; row >= begin; --row) {
    kernels::active().weigh(later_.data(), at(beliefs, row), chain.cells(), scratch_.data());
    visit(row, expect(moments, scratch_.data()));
    step_back(row);
  }
}

void CellBlend::add(Index chain, const Mat& expected, double* sums) const {
  for (Index j = 0; j < expected.rows(); ++j) sums[j] += expected.row(j).dot(weights.row(chain));
}

double CellBlend::deviation(const double* sums, Index j, double variance_of_z) const {
  const double total = weights.sum();
  const double variance = std::max(0.0, sums[error.size() + j] / total - std::pow(sums[j] / total, 2));
  if (!(total > 0 && variance_of_z > std::max(spread[j], error[j]))) return std::sqrt(error[j]);
  // A belief can be narrow and wrong, so this share of the usual error always stays.
  constexpr double kLeastError = 0.1;
  const double slope = std::min((variance_of_z - error[j]) / (variance_of_z - spread[j]),
                                variance < spread[j] ? (1 - kLeastError) * error[j] / spread[j] : HUGE_VAL);
  return std::sqrt(std::max(0.0, error[j] + slope * (variance - spread[j])));
}

CellBlend Cells::at_lag(Index lag) const {
  if (chains.empty()) return {};
  // Most of what later samples tell comes with the first few.
  const double now = std::pow(0.5, double(lag)), later = 1 - now;
  const double a = now * filter.weights.sum(), b = later * smooth.weights.sum();
  return {now * filter.weights + later * smooth.weights,
          (a * filter.spread + b * smooth.spread) / std::max(a + b, 1e-300),
          now * filter.error + later * smooth.error};
}

std::vector<CellBlend> CellDecoder::blends() const {
  constexpr Index kAsGoodAsAll = 60;
  if (ahead > 0) return {cells.predict};
  std::vector<CellBlend> all;
  for (Index lag = 0; lag <= std::min(-ahead, kAsGoodAsAll); ++lag) all.push_back(cells.at_lag(lag));
  return all;
}

Cells Cells::used_by(const Mat& weights) const {
  Cells out{{}, mean, variance, predict, filter, smooth};
  Indices used;
  for (Index c = 0; c < weights.rows(); ++c)
    if (weights.row(c).sum() > 0) used.push_back(c);
  for (Index c : used) out.chains.push_back(chains[c]);
  for (CellBlend* blend : {&out.predict, &out.filter, &out.smooth})
    blend->weights = pick_rows(blend->weights, used);
  return out;
}

CellDecoder cell_decoder(const Cells& all, Index ahead) {
  if (all.chains.empty()) return {};
  return {all.used_by(ahead > 0 ? all.predict.weights : all.at_lag(ahead < 0).weights), ahead};
}

CellRun::CellRun(const CellDecoder& decoder, bool for_errors)
    : decoder_(decoder), for_errors_(for_errors), blends_(decoder.blends()) {
  filters_.reserve(decoder.cells.chains.size());
  for (const Chain& chain : decoder.cells.chains) {
    ChainFilter& filter = filters_.emplace_back(chain, decoder.ahead == CellDecoder::kWholeTrial
                                                           ? kBlockRows
                                                           : std::max<Index>(0, -decoder.ahead) + 1);
    moments_.push_back(
        filter.ahead(chain.moments.topRows(chain.moments.rows() / (for_errors ? 1 : 2)), decoder.ahead));
  }
}

Mat CellRun::operator()(In samples, Index begin, Index end) {
  const Index ahead = decoder_.ahead;
  const Cells& cells = decoder_.cells;
  const Index nz = cells.mean.size();
  const auto blend_at = [&](Index row) -> const CellBlend& {
    return blends_[std::min(size_of(blends_), samples.rows - row) - 1];
  };
  Mat sums = zeros(end - begin, 2 * nz);
  for (Index c = 0; c < size_of(filters_); ++c) {
    ChainFilter& filter = filters_[c];
    const auto wanted = [&](Index row) { return row >= begin && row < end; };
    const auto add = [&](Index row, const Mat& expected) {
      if (wanted(row)) blend_at(row).add(c, expected, &sums(row - begin, 0));
    };
    if (ahead == CellDecoder::kWholeTrial) {
      filter.smooth(samples, moments_[c], begin, add);
      continue;
    }
    filter.steps = 0;
    for (Index row = begin; row < std::min(ahead, end); ++row) add(row, filter.expect(moments_[c]));
    const Index back = std::max<Index>(0, -ahead);
    filter.filter(samples.slice(0, std::clamp<Index>(end - ahead, 0, samples.rows)), [&](Index row) {
      if (wanted(row + ahead)) add(row + ahead, filter.expect(moments_[c], back));
    });
    // A trial's last rows have fewer after them.
    for (Index row = std::max(begin, samples.rows - back); row < end; ++row)
      add(row, filter.expect(moments_[c], samples.rows - 1 - row));
  }
  Mat out(sums.rows(), for_errors_ ? nz : nz + 1);
  for (Index k = 0; k < out.rows(); ++k) {
    const CellBlend& blend = blend_at(begin + k);
    const double share = blend.weights.sum();
    for (Index j = 0; j < nz; ++j)
      out(k, j) = for_errors_ ? blend.deviation(&sums(k, 0), j, cells.variance[j])
                              : sums(k, j) + share * cells.mean[j];
    if (!for_errors_) out(k, nz) = 1 - share;
  }
  return out;
}

}  // namespace psidx
