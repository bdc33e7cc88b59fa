#include "tune/cells.hpp"

#include <algorithm>
#include <cmath>

#include "base/interrupt.hpp"
#include "linalg/triangular.hpp"

namespace psidx {
namespace {

constexpr Index kCells = 512, kFewestCells = 16, kPathsPerCell = 4, kMostPaths = 8000;
constexpr int kLloydSteps = 4;
/// Cells share their samples within about this many mean squared distances from a path to its centre.
constexpr double kLikeness = 1.5;
/// A cell counts as if it had made this many more moves, to anywhere.
constexpr double kJump = 0.003;
/// The share added to the diagonal of the residual's covariance.
constexpr double kMoreNoise = 0.1;
/// Above this mean, in standard deviations, a count is as good as Gaussian.
constexpr double kLargeCount = 3;

/// The nearest centre to each path, or -1 for a path with a missing value.
Indices nearest_centres(In paths, const Mat& centres) {
  constexpr Index kRows = 16;
  // The nearest has the greatest  path . centre - |centre|^2 / 2.
  const Mat on_paths = beside(centres, Vec(centres.rowwise().squaredNorm() / -2)).transpose();
  const Mat with_ones = beside(paths, Vec(Vec::Ones(paths.rows)));
  Mat scores(kRows, centres.rows());
  Indices cells(paths.rows);
  for (Index top = 0; top < paths.rows; top += kRows) {
    const Index n = std::min(kRows, paths.rows - top);
    small_product(scores.topRows(n), with_ones.middleRows(top, n), on_paths);
    for (Index k = 0; k < n; ++k)
      cells[top + k] =
          std::isnan(scores(k, 0)) ? -1 : kernels::active().greatest(&scores(k, 0), scores.cols());
  }
  return cells;
}

/// k-means++, and then a few of Lloyd's steps.
Mat clustered(In paths, Index count) {
  constexpr Index kStride = 64;
  constexpr double kRounding = 1e-9;  // of a squared distance, so that no path is chosen twice
  const Mat columns = to_mat(paths.t());
  const Eigen::ArrayXd squares = columns.colwise().squaredNorm().array() - kRounding;
  Indices chosen{0};
  Eigen::ArrayXd distances = Eigen::ArrayXd::Constant(paths.rows, HUGE_VAL);
  while (size_of(chosen) < count) {
    const Vec products = apply(columns.transpose(), -2 * columns.col(chosen.back()));
    distances = distances.min(squares + squares[chosen.back()] + products.array()).max(0.0);
    double left = std::fmod(double(chosen.size()) * kGoldenRatio, 1) * distances.sum();
    if (!(left > 0)) break;
    Index next = 0;
    for (double part; next + kStride < paths.rows && (part = distances.segment<kStride>(next).sum()) < left;
         next += kStride)
      left -= part;
    while (next + 1 < paths.rows && (left -= distances[next]) > 0) ++next;
    chosen.push_back(next);
  }
  Mat centres = pick_rows(paths, chosen);
  for (int step = 0; step < kLloydSteps; ++step) {
    checkpoint();
    const Indices cells = nearest_centres(paths, centres);
    Vec members = Vec::Zero(centres.rows());
    for (Index k = 0; k < paths.rows; ++k)  // a running mean
      centres.row(cells[k]) += (columns.col(k).transpose() - centres.row(cells[k])) / ++members[cells[k]];
  }
  return centres;
}

class CellsWorker : public Worker {
 public:
  CellsWorker(const CellsRequest& request, const Recording& recording)
      : request_(request),
        chunk_(request.reading, recording),
        ns_(request.reading.ns()),
        nz_(request.reading.nz()) {
    sums_.paths.resize(std::size(kPathLags));
    for (const Mat& centres : request.centres) {
      const Index n = centres.rows();
      sums_.partitions.push_back(
          {Vec::Zero(n), {}, zeros(n, ns_), zeros(n, ns_), zeros(n, 2 * nz_), zeros(ns_, ns_)});
    }
  }

  void add_chunk(Index chunk) override {
    chunk_.read(chunk);
    for (const Chunk::Span& span : chunk_.spans())
      for (std::size_t p = 0; p < std::size(kPathLags); ++p) {
        checkpoint();
        const Mat paths = paths_of(span, kPathLags[p]);
        if (!request_.centres.empty()) {
          count(span, nearest_centres(paths, request_.centres[p]), sums_.partitions[p]);
          continue;
        }
        for (Index row = span.piece.begin; row < span.piece.end; ++row)
          if (const auto path = paths.row(row - span.piece.begin);
              (row + span.piece.trial) % request_.stride == 0 && !path.hasNaN())
            sums_.paths[p].insert(sums_.paths[p].end(), path.begin(), path.end());
      }
  }

  ResultPtr finish() override { return as_result(std::move(sums_)); }

 private:
  /// For the own rows and any next one. A trial's first and last rows stand in for those beyond them.
  Mat paths_of(const Chunk::Span& span, Index lag) {
    const Index last = span.at + span.rows() - 1;
    Mat paths(std::min(span.own_end(), last) + 1 - span.own_begin(), 3 * nz_);
    for (Index k = 0; k < paths.rows(); ++k)
      for (Index part = 0; part < 3; ++part)
        paths.row(k).segment(part * nz_, nz_) =
            chunk_.samples()
                .row(std::clamp(span.own_begin() + k + (part - 1) * lag, span.at, last))
                .tail(nz_)
                .cwiseProduct(request_.scales.transpose());
    return paths;
  }

  void count(const Chunk::Span& span, const Indices& cells, CellCounts& c) {
    Mat y = zeros(span.own_end() - span.own_begin(), ns_);
    for (Index k = 0; k < y.rows(); ++k) {
      const Index cell = cells[k];
      if (cell < 0) continue;
      const auto row = chunk_.samples().row(span.own_begin() + k);
      const auto measured = !row.head(ns_).array().isNaN();
      y.row(k) = measured.select(row.head(ns_), 0);
      c.rows[cell] += 1;
      c.y.row(cell) += y.row(k);
      c.measured.row(cell) += measured.cast<double>().matrix();
      c.z.row(cell).head(nz_) += row.tail(nz_);
      c.z.row(cell).tail(nz_) += row.tail(nz_).cwiseAbs2();
      if (k + 1 < size_of(cells) && cells[k + 1] >= 0) c.moves[cell * c.rows.size() + cells[k + 1]] += 1;
    }
    add_upper_product(c.yy, y, y);
  }

  const CellsRequest& request_;
  Chunk chunk_;
  Index ns_, nz_;
  CellSums sums_;
};

/// Whether y is like small counts: never negative, and mostly not far from zero.
bool is_like_counts(const Screened& data) {
  const Indices y(data.columns.begin(), data.columns.begin() + data.shape.ny);
  return data.statistics.least(y).minCoeff() >= 0 &&
         2 * (data.statistics.mean(y).array() < kLargeCount * data.y_deviations().array()).count() >=
             data.shape.ny;
}

/// The covariance of [y, u] about the cells' rates. Holes are made up for by weighting the rest.
Mat residual_covariance(const CellCounts& c, const Mat& rates, const Vec& usual_variances) {
  const Vec counts = c.measured.colwise().sum().cwiseMax(1);
  const Vec rows = c.measured.rowwise().maxCoeff();
  const Vec weights = rows.sum() * counts.cwiseInverse();
  Mat V = scaled(c.yy, weights, weights);
  mirror_upper(V);
  const Mat cross = mul(scaled(c.y, {}, weights).transpose(), rates);
  V = (V - cross - cross.transpose() + gram(scaled(rates, rows.cwiseSqrt(), {}))) / std::max(1.0, rows.sum());
  const Vec fitted = rates.cwiseProduct(2 * c.y - c.measured.cwiseProduct(rates)).colwise().sum();
  // A channel that is silent here may not be elsewhere.
  V.diagonal() = (c.yy.diagonal() - fitted).cwiseQuotient(counts).cwiseMax(1e-3 * usual_variances);
  return V;
}

/// `rates` are centred, and have a row for each cell.
void set_likelihood(Chain& chain, const Mat& rates, Mat V, const Vec& mean, const Screened& data) {
  const Vec variances = V.diagonal();
  if (!is_like_counts(data)) {
    V.diagonal() *= 1 + kMoreNoise;
    chain.precision =
        solve_definite(V, identity(V.rows())).value_or(Mat(variances.cwiseInverse().asDiagonal()));
    chain.on_samples = mul(chain.precision, rates.transpose());
    chain.constants = -chain.on_samples.cwiseProduct(rates.transpose()).colwise().sum() / 2;
    return;
  }
  // Inputs are Gaussian. Counts are Poisson, weighted down by how much more they vary.
  chain.on_samples = scaled(rates.transpose(), variances.cwiseInverse(), {});
  chain.constants = -chain.on_samples.cwiseProduct(rates.transpose()) / 2;
  for (Index j = 0; j < data.shape.ny; ++j) {
    const double centre = data.reading.centre[j];
    const double weight = std::max(0.0, centre + mean[j]) / variances[j];
    const Eigen::ArrayXd rate = (rates.col(j).array() + centre).max(1e-12 * data.deviations[j]);
    chain.on_samples.row(j) = weight * rate.log();
    chain.constants.row(j) = weight * (centre * rate.log() - rate);
  }
}

}  // namespace

void CellCounts::merge(const CellCounts& other) {
  rows += other.rows;
  for (const auto& [pair, count] : other.moves) moves[pair] += count;
  y += other.y;
  measured += other.measured;
  z += other.z;
  yy += other.yy;
}

void CellSums::merge(const CellSums& other) {
  for (std::size_t p = 0; p < partitions.size(); ++p) partitions[p].merge(other.partitions[p]);
  for (std::size_t p = 0; p < paths.size(); ++p)
    paths[p].insert(paths[p].end(), other.paths[p].begin(), other.paths[p].end());
}

CellsRequest::CellsRequest(const Runner& run, const Screened& data, const Slices& trials,
                           std::vector<Mat> with)
    : Request(data.reading), scales(data.z_deviations().cwiseInverse()), centres(std::move(with)) {
  reading.window = 0;
  reading.weights.resize(0);
  if (centres.empty()) {
    reading.centre = reading.centre.tail(reading.nz()).eval();
    reading.y_channels = reading.u_channels = {};
    reading.y_cleaning = nullptr;
  }
  reading.lay_out(trials, run.execution(), 0, std::end(kPathLags)[-1] + 1);
}

WorkerPtr CellsRequest::worker(const Assignment& assignment) const {
  return std::make_unique<CellsWorker>(*this, assignment.recording);
}

Partitions::Partitions(const Runner& run, const Screened& data, const Slices& trials) {
  const Index nz = data.shape.nz;
  CellsRequest request(run, data, trials);
  request.stride = Index(std::ceil(data.samples_of_z() / kMostPaths));
  for (const std::vector<double>& values : run(std::move(request)).paths) {
    const View paths(values.data(), size_of(values) / (3 * nz), 3 * nz);
    if (paths.rows < kFewestCells * kPathsPerCell) {
      centres.clear();
      return;
    }
    const Mat& own = centres.emplace_back(clustered(paths, std::min(kCells, paths.rows / kPathsPerCell)));
    const View some(paths.data, paths.rows / 3, paths.cols, 3 * paths.cols, 1);
    const double distortion =
        (to_mat(some) - pick_rows(own, nearest_centres(some, own))).squaredNorm() / double(some.rows);
    const Vec squares = own.rowwise().squaredNorm();
    const Mat distances =
        ((-2 * mul(own, own.transpose())).colwise() + squares).rowwise() + squares.transpose();
    // Far cells count for nothing, and not for numbers so small that products of them are slow.
    alike.emplace_back((distances.array() / (-kLikeness * (distortion + 1e-9))).min(0.0).max(-50.0).exp());
  }
}

Chain chain_from(const CellCounts& c, const Mat& alike, const Screened& data) {
  const Index all = c.rows.size();
  Indices used, place(all);
  for (Index cell = 0; cell < all; ++cell) {
    place[cell] = size_of(used);
    if (c.rows[cell] > 0) used.push_back(cell);
  }
  Chain chain;
  if (used.empty()) return chain;

  // Each cell also gets one sample at the mean.
  const Vec mean = c.y.colwise().sum().cwiseQuotient(c.measured.colwise().sum().cwiseMax(1));
  const Mat rates =
      (mul(alike, c.y).rowwise() + mean.transpose()).array() / (mul(alike, c.measured).array() + 1);
  set_likelihood(chain, pick_rows(rates, used),
                 residual_covariance(c, rates, data.deviations.head(mean.size()).cwiseAbs2()), mean, data);

  Vec leaving = Vec::Constant(all, kJump);
  for (const auto& [pair, count] : c.moves) leaving[pair / all] += count;
  chain.moves.resize(size_of(c.moves));
  for (const auto& [pair, count] : c.moves) {
    chain.moves[size_of(chain.from)] = count / leaving[pair / all];
    chain.from.push_back(place[pair / all]);
    chain.to.push_back(place[pair % all]);
  }
  chain.jump = kJump * leaving(used).cwiseInverse();
  chain.prior = c.rows(used) / c.rows.sum();
  chain.moments = scaled(pick_rows(c.z, used), c.rows(used).cwiseInverse(), {}).transpose();
  return chain;
}

}  // namespace psidx
