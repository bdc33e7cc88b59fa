#include "evaluate/evaluate.hpp"
#include "fit/fit.hpp"
#include "tune/shrinkage.hpp"
#include "tune/tune.hpp"

namespace psidx {
namespace {

constexpr Index kInnerFolds = 4;
constexpr Index kLags[] = {0, 1, 2, 3, 5, 7, 10, 15, 20, 30, 40};
/// Lags are cut to keep the smoother to this many regressors, whose factorization then takes a fraction of a
/// second.
constexpr Index kMostWienerRegressors = 3000;
/// A penalty is 10^(exponent / 2) of a regressor's usual sum of squares.
constexpr int kLeastExponent = -14, kFirstExponent = -2, kGreatestExponent = 8;

/// One of the two regressions, on the Gram matrices of a bank of plain lags.
class LagRegression {
 public:
  LagRegression(const Screened& data, Index most_lags, bool two_sided)
      : c_(channel_penalties(data.deviations.head(data.reading.ns()), data.shape.ny)),
        z_variances_(data.z_deviations().cwiseAbs2()),
        features_(1 + 2 * (most_lags + 1) * c_.size()) {
    // In the order of their distance from the present, so that each choice of lags is a leading block.
    const Index n = c_.size();
    for (Index lag = 0; lag <= most_lags; ++lag) {
      for (Index j = 0; j < n; ++j) columns_.push_back(1 + lag * n + j);
      for (Index j = 0; j < n && two_sided && lag > 0; ++j) columns_.push_back(1 + (most_lags + lag) * n + j);
      if (lag == most_lags || std::count(std::begin(kLags), std::end(kLags), lag))
        sizes_.push_back(size_of(columns_));
    }
  }

  /// The weights on the bank's features. The held-out error has one valley in the penalty, so the search
  /// walks down it.
  [[nodiscard]] Mat tune(const std::vector<Mat>& bank_grams) const {
    Indices with_z = columns_;
    for (Index j = 0; j < z_variances_.size(); ++j) with_z.push_back(features_ + j);
    std::vector<Mat> grams;
    for (const Mat& gram : bank_grams) grams.push_back(pick(gram, with_z, with_z));

    int exponent = kFirstExponent;
    Vec errors = held_out_errors(grams, exponent);
    for (int step : {2, -2, 1, -1})
      for (int next = exponent + step; next >= kLeastExponent && next <= kGreatestExponent; next += step) {
        const Vec found = held_out_errors(grams, next);
        if (!(found.minCoeff() < errors.minCoeff())) break;
        errors = found;
        exponent = next;
      }
    Index best = 0;
    errors.minCoeff(&best);
    const Mat weights = fit(sum_of_others(grams, Folds::kNone), exponent)[best];
    return scatter(weights, columns_, features_, range(0, weights.cols()), weights.cols());
  }

 private:
  /// For each choice of lags.
  [[nodiscard]] std::vector<Mat> fit(const Mat& gram, int exponent) const {
    const Index p = size_of(columns_);
    Mat equations = gram.topRows(p);
    const double penalty = std::pow(10.0, exponent / 2.0) * gram(0, 0);
    for (Index k = 1; k < p; ++k) equations(k, k) += penalty * c_[(k - 1) % c_.size()];
    return nested_regressions(std::move(equations), sizes_);
  }

  [[nodiscard]] Vec held_out_errors(const std::vector<Mat>& grams, int exponent) const {
    const Index nz = z_variances_.size();
    Vec errors = Vec::Zero(size_of(sizes_));
    for (Index fold = 0; fold < size_of(grams); ++fold) {
      const Mat training = sum_of_others(grams, fold);
      if (grams[fold](0, 0) == 0 || training(0, 0) == 0) continue;  // no z on one side
      const std::vector<Mat> weights = fit(training, exponent);
      for (Index k = 0; k < errors.size(); ++k) {
        const Mat residual = above(weights[k], Mat(-Mat::Identity(nz, nz))).transpose();
        errors[k] += sandwich(residual, grams[fold]).diagonal().cwiseQuotient(z_variances_).sum();
      }
    }
    return errors;
  }

  Vec c_, z_variances_;
  Index features_;
  Indices columns_{0}, sizes_;
};

/// A predictor of one idle state, for which y is white. It leaves a missing value at the mean.
Predictor white_noise(Index ny, Index nu) {
  System s;
  s.A = Mat::Zero(1, 1);
  s.B = Mat::Zero(1, nu);
  s.Cy = Mat::Zero(ny, 1);
  s.Dy = Mat::Zero(ny, nu);
  Gains gains;
  gains.K = Mat::Zero(1, ny);
  gains.Se = Mat::Identity(ny, ny);
  return {std::move(s), std::move(gains), Vec::Ones(ny)};
}

EstimatesRequest as_request(const Training& t, const Slices& test, const Screened& data, const Bank& bank,
                            const Mat& weights, const Mat& gram) {
  const Reading& used = data.reading;
  const Index nu = channels_of(t.recording().u);
  const Index nz = channels_of(t.recording().z);
  const auto idle = std::make_shared<Predictor>(white_noise(used.ny(), nu));
  EstimatesRequest request;
  Reading& reading = request.reading;
  reading.y_channels = used.y_channels;
  reading.u_channels = range(0, nu);
  reading.y_cleaning = t.repairs.in_decoding;
  reading.centre =
      above(Vec(data.means(used.y_channels)), data.means.segment(channels_of(t.recording().y), nu));
  reading.layout = Layout(test, used.layout.rows, 0);
  request.recursions.imputation = Trajectory(idle);
  request.readout = {Mat::Zero(idle->ns, nz), Mat(0, nz), data.means.tail(nz)};
  request.readout.constant(used.z_channels) += weights.row(0).transpose();
  for (bool causal : {true, false}) {
    const System s = in_all_channels(realise(bank, weights, gram, causal, data), t.recording(), used);
    (causal ? request.recursions.forward : request.recursions.backward) =
        Trajectory(std::make_shared<Predictor>(augmented(*idle, s)));
    request.readout.on_samples += s.Dz.transpose();
    request.readout.on_states = above(request.readout.on_states, above(zeros(1, nz), s.Cz.transpose()));
  }
  return request;
}

}  // namespace

std::array<EstimatesRequest, 2> wiener_filter_and_smoother(const Training& t, const Slices& test) {
  const Screened data = screen(t, t.sum(StatisticsRequest(reading_of_all(t))));
  const Index most_lags =
      std::clamp<Index>(kMostWienerRegressors / 2 / data.reading.ns(), 1, std::end(kLags)[-1]);
  const Bank bank{Vec::Zero(most_lags + 1)};
  require_bank_memory(bank, data.reading.ns(), data.shape.nz, 2 * kInnerFolds);
  std::vector<Mat> grams;
  const Folds folds(t.trials, kInnerFolds);
  for (Index fold = 0; fold < kInnerFolds; ++fold)
    grams.push_back(bank_gram(bank, t.run(BankRequest(t.run, data, folds[fold], bank))));
  const Mat gram = sum_of_others(grams, Folds::kNone);
  const auto request = [&](bool two_sided) {
    return as_request(t, test, data, bank, LagRegression(data, most_lags, two_sided).tune(grams), gram);
  };
  return {request(false), request(true)};
}

}  // namespace psidx
