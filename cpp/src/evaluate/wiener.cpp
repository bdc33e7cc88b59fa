// The Wiener baseline. Every training set, reach and penalty comes from one Gram matrix for each part of the
// recording, and the reach is doubled for as long as that gains.
#include <deque>

#include "evaluate/evaluate.hpp"
#include "fit/fit.hpp"
#include "tune/shrinkage.hpp"
#include "tune/tune.hpp"

namespace psidx {
namespace {

constexpr Index kInnerFolds = 4;
/// The first reach has about this many regressors, and a longer one follows if its second half gains this R2.
constexpr Index kFirstWienerRegressors = 500;
constexpr double kWorthALongerReach = 5e-4;
constexpr Index kLags[] = {0, 1, 2, 3, 5, 7, 10, 15, 20, 30, 40};
/// Lags are cut to keep the smoother to this many regressors, whose factorization then takes a fraction of a
/// second.
constexpr Index kMostWienerRegressors = 3000;
/// A penalty is 10^(exponent / 2) of a regressor's usual sum of squares.
constexpr int kLeastExponent = -14, kGreatestExponent = 8;
/// With this many rows for each regressor, overfitting costs so little that the filter's penalty serves the
/// smoother too.
constexpr Index kAmpleRows = 200;

/// The Gram matrices of a bank of plain lags, by part, with the lags in the order of their distance from the
/// present. Each choice of lags is then a leading block.
struct LagGrams {
  LagGrams(const std::vector<Mat>& bank_grams, Index most_lags, Index n, bool two_sided) {
    for (Index lag = 0; lag <= most_lags; ++lag) {
      for (Index j = 0; j < n; ++j) columns.push_back(1 + lag * n + j);
      for (Index j = 0; j < n && two_sided && lag > 0; ++j) columns.push_back(1 + (most_lags + lag) * n + j);
      if (lag < most_lags && !std::count(std::begin(kLags), std::end(kLags), lag)) continue;
      sizes.push_back(size_of(columns));
      if (2 * lag <= most_lags) within_half = size_of(sizes);
    }
    Indices with_z = columns;
    for (Index j = 1 + 2 * (most_lags + 1) * n; j < bank_grams[0].rows(); ++j) with_z.push_back(j);
    for (const Mat& gram : bank_grams) parts.push_back(pick(gram, with_z, with_z));
  }

  [[nodiscard]] double rows_in(const Indices& chosen) const {
    double rows = 0;
    for (Index part : chosen) rows += parts[part](0, 0);
    return rows;
  }

  Indices columns{0}, sizes;
  Index within_half = 0;  // how many of the sizes are within half of the reach
  std::vector<Mat> parts;
  /// By the parts that they were fitted to, and the exponent. Two training sets have an inner one in common.
  mutable std::map<std::pair<Indices, int>, std::vector<Mat>> regressions;
};

struct Reach {
  Reach(const Fit& all, const std::vector<Slices>& parts, Index lags) : bank{Vec::Zero(lags + 1)} {
    const Screened& data = all.data();
    require_bank_memory(bank, data.reading.ns(), data.shape.nz, 2 * size_of(parts));
    for (const Slices& part : parts)
      grams.push_back(bank_gram(bank, all.run(BankRequest(all.run, data, part, bank))));
    for (bool two_sided : {false, true}) ordered.emplace_back(grams, lags, data.reading.ns(), two_sided);
  }

  Bank bank;
  std::vector<Mat> grams;
  std::vector<LagGrams> ordered;  // of the filter, and of the smoother
};

/// From a training set's Gram matrices of [1, .., z], so that nothing of z's test fold reaches the choices.
Vec deviations_of_z(const std::vector<Mat>& parts, const Indices& training, Index nz) {
  Indices entries = range(parts[0].rows() - nz - 1, parts[0].rows());
  entries[0] = 0;
  Mat gram = zeros(nz + 1, nz + 1);
  for (Index part : training) gram += pick(parts[part], entries, entries);
  const Eigen::ArrayXd means = gram.row(0).tail(nz).transpose() / gram(0, 0);
  return inverse_roots(gram.diagonal().tail(nz).array() / gram(0, 0) - means.square()).cwiseInverse();
}

/// With S = (G + Lambda)^-1 Lambda, a penalty r times as large gives the weights (I + (r - 1) S)^-1 W. The
/// eigenvalues of S are between 0 and 1, where a polynomial is within a percent of that function. These
/// are its coefficients, with a column for r at the exponent before, at this one and at the next.
Mat polynomials_in_S() {
  constexpr Index kTerms = 5;
  Mat powers(kTerms, kTerms), values(kTerms, 3);
  for (Index k = 0; k < kTerms; ++k) {
    const double node = (1 - std::cos(std::acos(-1.0) * double(k) / (kTerms - 1))) / 2;  // Chebyshev's
    for (Index j = 0; j < kTerms; ++j) powers(k, j) = std::pow(node, j);
    for (Index j = 0; j < 3; ++j) values(k, j) = 1 / (1 + (std::pow(10.0, double(j - 1) / 2) - 1) * node);
  }
  return solve(powers, values);
}

/// One of the two regressions, for one training set.
class LagRegression {
 public:
  /// The held-out error has one valley in the penalty, so a `search` walks down it from this exponent. It
  /// stops where a parabola through three neighbours has its least within half a step of them.
  LagRegression(const Screened& data, const LagGrams& grams, const Indices& training, int& exponent,
                bool search)
      : c_(channel_penalties(data.deviations.head(data.reading.ns()), data.shape.ny)),
        grams_(grams),
        training_(training),
        z_variances_(data.z_deviations().cwiseAbs2()) {
    const Index count = std::min(kInnerFolds, size_of(training));
    for (Index k = 0, n = size_of(training); k < count; ++k)
      inner_.emplace_back(training.begin() + k * n / count, training.begin() + (k + 1) * n / count);
    for (int last = 0;;) {
      const Mat errors = held_out_errors(exponent);
      Index best = 0;
      const Vec least = errors.colwise().minCoeff();
      const int step = search && least.minCoeff(&best) < least[1] ? int(best) - 1 : 0;
      errors_ = errors.col(1 + step);
      exponent_ = exponent = std::clamp(exponent + step, kLeastExponent, kGreatestExponent);
      const bool beyond = std::abs(least[2] - least[0]) > 3 * (least[0] - 2 * least[1] + least[2]);
      if (step == 0 || step == -last || !beyond || exponent == kLeastExponent ||
          exponent == kGreatestExponent)
        break;
      last = step;
    }
  }

  [[nodiscard]] bool wants_longer_reach() const {
    return errors_.head(grams_.within_half).minCoeff() - errors_.minCoeff() > kWorthALongerReach;
  }

  /// On the bank's features, of which there are this many.
  [[nodiscard]] Mat weights(Index features) const {
    Index best = 0;
    errors_.minCoeff(&best);
    const Index p = grams_.sizes[best];
    const Mat found = factored(training_, penalties(training_, exponent_).head(p)).weights(p);
    return scatter(found, {grams_.columns.begin(), grams_.columns.begin() + found.rows()}, features,
                   range(0, found.cols()), found.cols());
  }

 private:
  [[nodiscard]] Vec penalties(const Indices& parts, int exponent) const {
    const double penalty = std::pow(10.0, exponent / 2.0) * grams_.rows_in(parts);
    return above(zeros(1, 1), Vec(penalty * c_.replicate(grams_.sizes.back() / c_.size(), 1)));
  }

  [[nodiscard]] NestedRegressions factored(const Indices& parts, const Vec& penalties) const {
    const Index p = penalties.size(), nz = z_variances_.size();
    Mat equations = zeros(p, p + nz);
    for (Index part : parts)
      for (Index k = 0; k < p; ++k) {  // the upper triangle
        equations.row(k).segment(k, p - k) += grams_.parts[part].row(k).segment(k, p - k);
        equations.row(k).tail(nz) += grams_.parts[part].row(k).tail(nz);
      }
    equations.diagonal() += penalties;
    return NestedRegressions(std::move(equations));
  }

  /// For each choice of lags, the weights at the exponent before, at this one and at the next, side by side.
  [[nodiscard]] const std::vector<Mat>& fit(const Indices& parts, int exponent) const {
    std::vector<Mat>& found = grams_.regressions[{parts, exponent}];
    if (!found.empty()) return found;
    const Vec Lambda = penalties(parts, exponent);
    const NestedRegressions regressions = factored(parts, Lambda);
    static const Mat coefficients = polynomials_in_S();
    for (Index size : grams_.sizes) {
      Mat term = regressions.weights(size);
      Mat& all = found.emplace_back(zeros(size, 3 * term.cols()));
      for (Index k = 0; k < coefficients.rows(); ++k) {
        if (k > 0) term = regressions.weights(size, scaled(term, Lambda, {}));
        for (Index j = 0; j < 3; ++j)
          all.middleCols(j * term.cols(), term.cols()) += coefficients(k, j) * term.topRows(size);
      }
    }
    return found;
  }

  /// As shares of z's variance, with a row for each choice of lags and a column for each of fit()'s
  /// penalties.
  [[nodiscard]] Mat held_out_errors(int exponent) const {
    const Index nz = z_variances_.size();
    Mat errors = zeros(size_of(grams_.sizes), 3);
    for (const Indices& own : inner_) {
      Indices others;
      std::set_difference(training_.begin(), training_.end(), own.begin(), own.end(),
                          std::back_inserter(others));
      if (grams_.rows_in(own) == 0 || grams_.rows_in(others) == 0) continue;  // no z on one side
      const std::vector<Mat>& weights = fit(others, exponent);
      for (Index part : own) {
        const Mat& gram = grams_.parts[part];
        for (Index k = 0; k < errors.rows(); ++k) {
          const Vec squares = gram.diagonal().tail(nz).replicate(3, 1) + added_squares(gram, weights[k], nz);
          errors.row(k) += apply(View(squares.data(), 3, nz), Vec(z_variances_.cwiseInverse())).transpose();
        }
      }
    }
    return errors / grams_.rows_in(training_) / double(nz);
  }

  Vec c_;
  const LagGrams& grams_;
  Indices training_;
  Vec z_variances_, errors_;
  std::vector<Indices> inner_;
  int exponent_ = 0;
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
  reading.y_cleaning = t.repairs.y;
  request.truth_cleaning = t.repairs.z;
  reading.centre =
      above(Vec(data.means(used.y_channels)), data.means.segment(channels_of(t.recording().y), nu));
  reading.layout = Layout(test, used.layout.rows, 0);
  request.recursions.imputation = Trajectory(idle);
  request.readout = {Mat::Zero(idle->ns, nz), Mat(0, nz), data.means.tail(nz)};
  request.readout.constant(used.z_channels) += weights.row(0).transpose();
  for (bool causal : {true, false}) {
    if (!causal && weights.bottomRows(weights.rows() / 2).isZero(0)) break;  // a filter
    const System s = in_all_channels(realise(bank, weights, gram, causal, data), t.recording(), used);
    (causal ? request.recursions.forward : request.recursions.backward) =
        Trajectory(std::make_shared<Predictor>(augmented(*idle, s)));
    request.readout.on_samples += s.Dz.transpose();
    request.readout.on_states = above(request.readout.on_states, above(zeros(1, nz), s.Cz.transpose()));
  }
  return request;
}

}  // namespace

std::vector<std::array<EstimatesRequest, 2>> wiener_filters_and_smoothers(const Fit& all) {
  Screened data = all.data();
  const Folds& folds = *all.folds;
  // Folds are cut into parts if they are too few to be the inner ones.
  const Index each = (kInnerFolds + folds.size() - 2) / (folds.size() - 1);
  std::vector<Slices> parts;
  for (Index fold = 0; fold < folds.size(); ++fold)
    for (Index k = 0, n = samples_in(folds[fold]); k < each; ++k)
      parts.push_back(part_of(folds[fold], k * n / each, (k + 1) * n / each));

  const auto lags_for = [&](Index regressors) {
    return std::clamp<Index>(regressors / 2 / data.reading.ns(), 1, std::end(kLags)[-1]);
  };
  const Index most = lags_for(kMostWienerRegressors);
  Index first = std::min(most, std::max<Index>(2, lags_for(kFirstWienerRegressors)));
  // A long delay shows nothing on the way to it.
  if (first < most) first = std::clamp(measure_memory(all, true).delay, first, most);

  std::deque<Reach> reaches;
  // The best penalty tends to be about the regressors' share of the rows.
  const double share = double((first + 1) * data.reading.ns()) / data.samples_of_z();
  const int guess = std::clamp(int(std::lround(2 * std::log10(share))), kLeastExponent, kGreatestExponent);
  std::vector<std::array<EstimatesRequest, 2>> requests(folds.size());
  for (Index fold = 0; fold < folds.size(); ++fold) {
    Indices training = range(0, size_of(parts));
    training.erase(training.begin() + fold * each, training.begin() + (fold + 1) * each);
    int exponents[] = {guess, guess};
    for (std::size_t side : {0, 1}) {
      for (Index k = 0, lags = first;; ++k, lags = std::min(2 * lags, most)) {
        if (k == size_of(reaches)) reaches.emplace_back(all, parts, lags);
        const Reach& reach = reaches[k];
        data.deviations.tail(data.shape.nz) = deviations_of_z(reach.grams, training, data.shape.nz);
        const LagGrams& grams = reach.ordered[side];
        const bool ample = side == 1 && grams.rows_in(training) >= double(kAmpleRows * grams.sizes.back());
        const LagRegression regression(data, grams, training, exponents[ample ? 0 : side], !ample);
        if (lags < most && regression.wants_longer_reach()) continue;
        const Mat gram = sum_of(reach.grams, training);
        requests[fold][side] = as_request(all, folds[fold], data, reach.bank,
                                          regression.weights(gram.rows() - data.shape.nz), gram);
        break;
      }
    }
  }
  return requests;
}

}  // namespace psidx
