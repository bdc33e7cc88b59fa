// What a tuned model learns from its folds' held-out estimates: their scores, and whether chains over cells
// of z gain on them. Each decoder is then the blend of its linear estimate and the chains' with the least
// error.
#include <algorithm>
#include <cmath>

#include "base/machine.hpp"
#include "fit/fit.hpp"
#include "model/decode.hpp"
#include "model/decoders.hpp"
#include "passes/summary.hpp"
#include "tune/cells.hpp"
#include "tune/shrinkage.hpp"
#include "tune/tune.hpp"

namespace psidx {
namespace {

/// The blend is chosen on a quarter of z's samples, within the first two bounds, and with chains that have
/// counted at most the third.
constexpr Index kFewestBlendSamples = 1 << 13, kMostBlendSamples = 1 << 14, kCountedSamples = 1 << 16;
/// The rows on either side of those, in which the linear decoder settles.
constexpr Index kSettlingRows = 1024;
/// The beliefs that a chain keeps for smoothing them, which stay in the cache.
constexpr Index kSmoothingRows = 256;
/// The rows on which the blend's training error is compared with the linear decoder's, for the report.
constexpr Index kTrainingRows = 1024;
/// The share of the squared error that the chains must take off.
constexpr double kClearGain = 0.02;
constexpr Index kDecoders = std::size(kDecodersOfZ);

/// For one decoder and one channel of z, over some rows. The candidates are the linear estimate, and then
/// each chain at each power.
struct CandidateSums {
  Mat products;  // of [the candidates, z, 1]
  Vec squares;   // each candidate's expectation of z^2

  [[nodiscard]] Index size() const { return squares.size(); }
  [[nodiscard]] double rows() const { return products(size() + 1, size() + 1); }
  /// Of the candidates' errors.
  [[nodiscard]] Mat errors() const {
    return sandwich(beside(identity(size()), Vec(Vec::Constant(size(), -1))),
                    products.topLeftCorner(size() + 1, size() + 1));
  }
  [[nodiscard]] double error(const Vec& weights) const { return weights.dot(apply(errors(), weights)); }
  /// From the linear decoder's R2 on all the rows to the blend's, by the ratio of their errors on these.
  void improve(double& r2, const Vec& weights) const {
    if (const double linear = errors()(0, 0); linear > 0) r2 = 1 - (1 - r2) * error(weights) / linear;
  }
};

/// By decoder and then by channel of z in use.
using Candidates = std::vector<CandidateSums>;

Candidates pooled(const std::vector<Candidates>& by_fold, Index left_out) {
  Candidates all;
  for (Index fold = 0; fold < size_of(by_fold); ++fold)
    for (std::size_t k = 0; fold != left_out && k < by_fold[fold].size(); ++k) {
      const CandidateSums& own = by_fold[fold][k];
      if (k == all.size()) all.push_back({0 * own.products, 0 * own.squares});
      all[k].products += own.products;
      all[k].squares += own.squares;
    }
  return all;
}

/// Decodes this many rows from the middle of the trials, with the linear model and with every chain.
Candidates candidates_on(const Fit& all, const Slices& trials, Index wanted, const Model& linear,
                         const std::vector<Chain>& chains) {
  const Screened& data = all.data();
  const Index before = std::max<Index>(0, (samples_in(trials) - wanted) / 2);
  const Index begin = std::min(before, kSettlingRows), end = begin + wanted;
  const Slices slices = part_of(trials, before - begin, before + wanted + kSettlingRows);
  const Index nz = data.shape.nz, rows = samples_in(slices), count = 1 + kPowers * size_of(chains);
  const Runner held = holding(all.run, slices);
  const Runner run(held.summary()->joined(slices), all.run.execution());
  Reading reading = data.reading;
  reading.window = 0;
  reading.layout = Layout(slices_of(run.recording().y), rows, 0);
  Chunk chunk(reading, run.recording());
  chunk.read(0);

  const auto z = chunk.samples().rightCols(nz);
  if (z.middleRows(begin, std::min(end, rows) - begin).array().isNaN().colwise().all().any()) return {};

  std::vector<Mat> values(kDecoders * nz, Mat::Ones(rows, count + 2));
  Candidates sums(values.size(), {{}, Vec::Zero(count)});
  Indices first_row(slices.size());
  for (const Chunk::Span& span : chunk.spans()) first_row[span.piece.trial] = span.at;
  for (Index d = 0; d < kDecoders; ++d) {
    EstimatesRequest request = scoring(all, linear, kDecodersOfZ[d], reading.layout.slices);
    request.sink = [&](Index trial, Index begin, View estimates) {
      for (Index j = 0; j < nz; ++j)
        for (Index k = 0; k < estimates.rows; ++k)
          values[d * nz + j](first_row[trial] + begin + k, 0) =
              estimates(k, reading.z_channels[j]) - reading.centre[reading.ns() + j];
    };
    run(std::move(request));
  }

  const auto run_chains = [&](Index first, Index last) {
    for (Index c = first; c < last; ++c) {
      ChainFilter filter(chains[c], kSmoothingRows);
      const Mat& now = chains[c].moments;
      const Mat next = filter.ahead(now, 1);
      for (const Chunk::Span& span : chunk.spans()) {
        const Index top = std::max(span.at, begin), bottom = std::min(span.at + span.rows(), end);
        if (top >= bottom) continue;
        const auto note = [&](Index decoder, Index row, const Mat& expected) {
          for (Index j = 0; j < nz && top + row < bottom; ++j) {
            values[decoder * nz + j].row(top + row).segment(1 + c * kPowers, kPowers) = expected.row(j);
            if (!std::isnan(z(top + row, j)))
              sums[decoder * nz + j].squares.segment(1 + c * kPowers, kPowers) += expected.row(nz + j);
          }
        };
        filter.steps = 0;
        note(0, 0, filter.expect(next));
        filter.smooth_roughly(
            chunk.y_and_u().middleRows(top, bottom - top), now,
            [&](Index row) {
              note(0, row + 1, filter.expect(next));
              note(1, row, filter.expect(now));
            },
            [&](Index row, const Mat& expected) { note(2, row, expected); });
      }
    }
  };
  share_out(size_of(chains), 1e4 * double(rows * count), run_chains, 1);
  for (Index k = 0; k < size_of(values); ++k) {
    values[k].col(count) = z.col(k % nz);
    for (Index row = 0; row < rows; ++row)
      if (row < begin || row >= end || std::isnan(z(row, k % nz))) values[k].row(row).setZero();
    sums[k].products = gram(values[k]);
  }
  return sums;
}

class Blending {
 public:
  explicit Blending(const Screened& data) : scales_(data.z_deviations().cwiseAbs2().cwiseInverse()) {}

  /// The products of the candidates' errors, with each channel in units of its standard deviation.
  [[nodiscard]] Mat errors(const Candidates& sums, Index decoder) const {
    Mat all = zeros(sums[0].size(), sums[0].size());
    for (Index j = 0; j < scales_.size(); ++j)
      all += scales_[j] * sums[decoder * scales_.size() + j].errors();
    return all;
  }

  [[nodiscard]] Vec weights(const Candidates& sums, Index decoder) const {
    return blend_weights(errors(sums, decoder));
  }

  /// The share of the filter's or the smoother's error that a blend takes off. It is fitted to the other
  /// folds, if there are any.
  [[nodiscard]] double gain(const std::vector<Candidates>& by_fold) const {
    double most = 0;
    for (Index decoder : {1, 2}) {
      double linear = 0, blended = 0;
      for (Index fold = 0; fold < size_of(by_fold); ++fold) {
        const Vec w = weights(pooled(by_fold, by_fold.size() > 1 ? fold : Folds::kNone), decoder);
        const Mat own = errors(by_fold[fold], decoder);
        linear += own(0, 0);
        blended += w.dot(apply(own, w));
      }
      most = std::max(most, 1 - blended / linear);
    }
    return most;
  }

 private:
  Vec scales_;
};

std::vector<Chain> chains_from(const std::vector<CellSums>& by_fold, Index left_out,
                               const Partitions& partitions, const Screened& data) {
  CellSums sums = by_fold[left_out == 0];
  for (Index fold = 1 + (left_out == 0); fold < size_of(by_fold); ++fold)
    if (fold != left_out) sums.merge(by_fold[fold]);
  std::vector<Chain> chains;
  for (std::size_t p = 0; p < sums.partitions.size(); ++p) {
    chains.push_back(chain_from(sums.partitions[p], partitions.alike[p], data));
    if (chains.back().cells() == 0) return {};
  }
  return chains;
}

/// A chain of the channels in use, for all of the model's u and z. With inputs, the model has other centres.
Chain in_all_channels(Chain c, const Model& model, const Reading& used) {
  const Index ns = used.ny() + model.nu(), nz = model.nz();
  const Indices columns = used.sample_columns(), cells = range(0, c.cells());
  const Vec shift = centre_of(model)(columns) - used.centre.head(used.ns());
  if (c.precision.size()) {
    c.constants += mul(shift.transpose(), c.on_samples);
    c.on_samples.colwise() -= apply(c.precision, shift);
  } else {
    c.constants += scaled(c.on_samples, shift, {});
  }
  c.on_samples = scatter(c.on_samples, columns, ns, cells, c.cells());
  if (c.precision.size())
    c.precision = scatter(c.precision, columns, ns, columns, ns);
  else
    c.constants = scatter(c.constants, columns, ns, cells, c.cells());
  Indices moments = used.z_channels;
  for (Index j : used.z_channels) moments.push_back(nz + j);
  c.moments = scatter(c.moments, moments, 2 * nz, cells, c.cells());
  return c;
}

/// Each fold's candidates, from models that have not seen it. None if the chains show no clear gain.
std::vector<Candidates> held_out_candidates(const Fit& all, const std::vector<Model>& by_fold,
                                            const Folds& folds, const Partitions& partitions,
                                            const std::vector<CellSums>& counts) {
  const Screened& data = all.data();
  const double with_z = data.samples_of_z();
  const auto samples = Index(std::clamp<double>(with_z / 4, kFewestBlendSamples, kMostBlendSamples) *
                             std::min(4.0, double(samples_in(all.trials)) / with_z));
  const Blending blending(data);
  std::vector<Candidates> found;
  for (Index fold = 0; fold < folds.size(); ++fold) {
    const std::vector<Chain> chains = chains_from(counts, fold, partitions, data);
    if (chains.empty()) continue;
    Candidates own = candidates_on(all, folds[fold], samples / folds.size(), by_fold[fold], chains);
    if (own.empty()) continue;
    found.push_back(std::move(own));
    // The rest need not be decoded if the blend gains too little even where it is fitted.
    if (blending.gain({pooled(found, Folds::kNone)}) < kClearGain / 2) return {};
  }
  return found.size() > 1 && blending.gain(found) > kClearGain ? found : std::vector<Candidates>();
}

}  // namespace

void add_cells(ModelData& m, const Fit& all, const std::vector<Model>& by_fold, const Folds& whole_folds) {
  const Screened& data = all.data();
  const Partitions partitions(all.run, data, all.trials);
  if (partitions.centres.empty()) return;
  const Index nz = data.shape.nz;
  const Folds shorter = whole_folds.shortened(kCountedSamples);
  std::vector<CellSums> counts;
  for (Index fold = 0; fold < shorter.size(); ++fold)
    counts.push_back(all.run(CellsRequest(all.run, data, shorter[fold], partitions.centres)));
  const std::vector<Candidates> found = held_out_candidates(all, by_fold, whole_folds, partitions, counts);
  if (found.empty()) return;

  if (samples_in(all.trials) > kCountedSamples)
    counts = {all.run(CellsRequest(all.run, data, all.trials, partitions.centres))};
  const std::vector<Chain> chains = chains_from(counts, Folds::kNone, partitions, data);
  const Model linear(shared(m));
  const Candidates held_out = pooled(found, Folds::kNone);
  Candidates training;
  for (Index fold = 0; fold < whole_folds.size() && training.empty(); ++fold)
    training = candidates_on(all, whole_folds[fold], kTrainingRows, linear, chains);
  if (training.empty()) training = held_out;
  const Indices& z = data.reading.z_channels;
  Cells& cells = m.blend.cells;
  cells.mean = data.means.tail(m.z_mean.cols());
  cells.variance = m.sums->z_variance;
  for (Index d = 0; d < kDecoders; ++d) {
    const DecoderTraits& traits = traits_of(kDecodersOfZ[d]);
    const Vec w = Blending(data).weights(held_out, d);
    CellBlend& blend = cells.*traits.cells;
    blend = {to_mat(View(w.data() + 1, size_of(chains), kPowers)), 0 * cells.mean, 0 * cells.mean};
    Vec of_chains = w / std::max(1 - w[0], 1e-300);
    of_chains[0] = 0;
    for (Index j = 0; j < nz; ++j) {
      const CandidateSums& own = held_out[d * nz + j];
      blend.error[z[j]] = own.error(w) / own.rows();
      blend.spread[z[j]] = (of_chains.dot(own.squares) -
                            of_chains.dot(apply(own.products.topLeftCorner(w.size(), w.size()), of_chains))) /
                           own.rows();
      own.improve((m.report.*traits.held_out_r2)[z[j]], w);
      training[d * nz + j].improve((m.report.*traits.training_r2)[z[j]], w);
    }
  }
  cells.chains = chains;
  cells = cells.used_by(cells.predict.weights + cells.filter.weights + cells.smooth.weights);
  for (Chain& chain : cells.chains) chain = in_all_channels(std::move(chain), linear, data.reading);
}

void add_scores(ModelData& m, const Fit& all, const std::vector<Model>& by_fold, const Folds& folds) {
  const bool steady = all.data().gaps.y_holes > 0 || !has_long_trials(all);
  std::vector<EstimateSums> held_out = scores_of_z(all, by_fold[0], folds[0], steady);
  for (Index fold = 1; fold < folds.size(); ++fold) {
    const std::vector<EstimateSums> found = scores_of_z(all, by_fold[fold], folds[fold], steady);
    for (std::size_t k = 0; k < found.size(); ++k) held_out[k].merge(found[k]);
  }
  m.sums->steady_errors = steady_errors(held_out);
  const std::vector<EstimateSums> training = scores_of_z(all, Model(shared(m)), all.trials, false);
  for (std::size_t k = 0; k < training.size(); ++k) {
    m.report.*traits_of(kDecodersOfZ[k]).held_out_r2 = held_out[k].scores.r2();
    m.report.*traits_of(kDecodersOfZ[k]).training_r2 = training[k].scores.r2();
  }
}

}  // namespace psidx
