#include "passes/innovations.hpp"

#include <algorithm>
#include <cmath>

#include "kalman/likelihood.hpp"

namespace psidx {
namespace {

class InnovationsWorker : public Worker {
 public:
  InnovationsWorker(const InnovationsRequest& request, const Recording& recording)
      : request_(request),
        recording_(recording),
        predictor_(*request.recursions.imputation.predictor),
        filter_(predictor_),
        variances_(predictor_.gains.Se.diagonal()),
        samples_(request.reading.layout.longest, predictor_.ns),
        states_(samples_.rows() + 2, predictor_.nx),
        sums_(predictor_.ny) {
    if (request.joint) density_.emplace(predictor_.system.Cy, predictor_.gains.Se);
  }

  void add_chunk(Index chunk) override {
    const Layout& layout = request_.reading.layout;
    for (Index id = layout.starts[chunk]; id < layout.starts[chunk + 1]; ++id) add_piece(id);
  }

  ResultPtr finish() override { return as_result(std::move(sums_)); }

 private:
  /// v takes the place of y in the samples. Only the rows from first_ on are summed.
  void add_piece(Index id) {
    const Piece& piece = request_.reading.layout.pieces[id];
    const Slice& trial = request_.reading.layout.slices[piece.slice];
    const Index rows = piece.end - piece.lo;
    const Index settled = trial.begin + std::min(request_.settling, trial.length() / 2);
    first_ = std::min(rows, std::max(piece.begin, settled) - piece.lo);
    const bool complete = read_samples(request_.reading, recording_, {piece.trial, piece.lo, piece.end},
                                       samples_.topRows(rows));

    const auto leap = [&](Index row, const Element&) {
      return complete && filter_.kalman.certain ? run_steady(row, rows) : 0;
    };
    filter_.run(
        samples_.topRows(rows), request_.recursions.imputation.boundary_of(request_.reading.layout, id),
        [&](Index row, const Element&) { step(row); }, leap);
    add_products(rows);
  }

  void step(Index row) {
    const Mat& Cy = predictor_.system.Cy;
    const Mat* P = filter_.kalman.certain ? nullptr : &filter_.kalman.P;
    double* s = &samples_(row, 0);
    Vec innovation(predictor_.ny);
    form_innovation(predictor_.system, s, filter_.kalman.x, innovation.data());
    if (density_ && row >= first_) add(density_->of_sample(innovation.data(), P));

    Vec variances = variances_;
    if (P) variances += mul(Cy, *P).cwiseProduct(Cy).rowwise().sum().cwiseMax(0);
    for (Index j = 0; j < predictor_.ny; ++j) {
      const bool measured = !std::isnan(s[j]);
      s[j] = measured ? innovation[j] / std::sqrt(variances[j]) : 0;
      if (!measured || row < first_) continue;
      sums_.count[j] += 1;
      sums_.log_variances[j] += std::log(variances[j]);
    }
  }

  Index run_steady(Index begin, Index end) {
    const System& system = predictor_.system;
    auto samples = samples_.middleRows(begin, end - begin);
    auto x = states_.middleRows(1, end - begin);
    auto e = samples.leftCols(predictor_.ny);
    predict_states(predictor_, Direction::forward, samples, {{0, end - begin, &filter_.kalman.x}}, x);
    add_product(e, x, system.Cy.transpose(), -1);
    add_product(e, samples.rightCols(system.nu()), system.Dy.transpose(), -1);

    const Index summed = end - std::max(begin, first_);
    if (density_) add(density_->of_steady(e.bottomRows(summed)));
    sums_.count.array() += double(summed);
    sums_.log_variances.array() += double(summed) * variances_.array().log();
    const Vec scales = inverse_roots(variances_);
    for (Index row = 0; row < e.rows(); ++row) e.row(row).array() *= scales.transpose().array();
    return end - begin;
  }

  void add(const InnovationDensity::Terms& terms) {
    sums_.square += terms.square;
    sums_.log_det += terms.log_det;
  }

  /// The kernel gives each column's sum and sum of squares, and its extremes too.
  void add_products(Index rows) {
    constexpr Index kBand = 128;
    const Index ny = predictor_.ny;
    Mat products(kBand, samples_.cols()), unused = zeros(4, ny);
    for (Index top = first_; top < rows; top += kBand)
      for (Index lag = 0; lag <= InnovationSums::kLags; ++lag) {
        const Index begin = std::max(top, lag), n = std::min(top + kBand, rows) - begin;
        if (n <= 0) break;
        Vec::Map(products.data(), n * products.cols()) =
            Vec::Map(&samples_(begin, 0), n * products.cols())
                .cwiseProduct(Vec::Map(&samples_(begin - lag, 0), n * products.cols()));
        kernels::active().describe(products.data(), products.cols(), n, ny, &unused(0, 0),
                                   lag ? &sums_.products(lag - 1, 0) : sums_.squares.data(),
                                   lag ? &sums_.squared_products(lag - 1, 0) : &unused(1, 0), &unused(2, 0),
                                   &unused(3, 0));
      }
  }

  const InnovationsRequest& request_;
  const Recording& recording_;
  const Predictor& predictor_;
  GapFilter filter_;
  std::optional<InnovationDensity> density_;
  Vec variances_;
  Mat samples_, states_;
  Index first_ = 0;
  InnovationSums sums_;
};

}  // namespace

InnovationSums::InnovationSums(Index channels)
    : count(Vec::Zero(channels)),
      squares(count),
      log_variances(count),
      products(Mat::Zero(kLags, channels)),
      squared_products(products) {}

Vec InnovationSums::whiteness() const {
  const Eigen::ArrayXX<bool> has_products = squared_products.array() > 0;
  const Mat chi_squared = has_products.select(products.array().square() / squared_products.array(), 0);
  return chi_squared.array().colwise().sum() / has_products.cast<double>().colwise().sum();
}

Vec InnovationSums::squared_correlation() const {
  // A unit that is silent throughout has a tiny, constant innovation, whose own correlation would be 1. So
  // the variance counts as at least the expected one.
  const Vec beyond_chance = (products.cwiseAbs2() - squared_products).colwise().mean();
  return beyond_chance.cwiseQuotient(squares.cwiseMax(count).cwiseAbs2());
}

WorkerPtr InnovationsRequest::worker(const Assignment& assignment) const {
  return std::make_unique<InnovationsWorker>(*this, assignment.recording);
}

}  // namespace psidx
