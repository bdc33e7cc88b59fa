// The level of chance. z is shifted against y, and decoded again over the same folds.
//
// Fitting PSID anew to every shift would cost a cross-validation each. So the decoder here is tuning's
// regression on a long past and future of y, whose Gram matrices and their factors do not depend on z. It is
// the same for z as recorded and for every shift, so the rank of the first among the others is a valid
// p-value.
#include <algorithm>
#include <cmath>

#include "base/machine.hpp"
#include "evaluate/evaluate.hpp"
#include "linalg/random.hpp"
#include "tune/shrinkage.hpp"

namespace psidx {
namespace {

constexpr double kChancePenalties[] = {1e1, 1e3};
/// A pass takes this many columns of shifted z, whose products with one another are wasted.
constexpr Index kColumnsAtOnce = 128;

/// z, standardised and without its trend, and the rows that each shuffle gives it.
class Shuffles {
 public:
  Shuffles(const Fit& all, Index count) : count_(count), starts_(starts_of(all.trials)) {
    const Screened& data = all.data();
    z_.resize(samples_in(all.trials), data.shape.nz);
    for (Index k = 0; k < size_of(all.trials); ++k)
      read_centred({"z", all.recording().z, data.reading.z_channels, all.trials[k], all.repairs.z.get()},
                   data.reading.centre.data() + data.reading.ns(),
                   z_.middleRows(starts_[k], all.trials[k].length()));
    z_ = scaled(z_, {}, data.z_deviations().cwiseInverse());
    // Rows without z stay where they are, so that every shuffle is scored on the same rows.
    for (Index row = 0; row < z_.rows(); ++row)
      if (!z_.row(row).hasNaN()) measured_.push_back(row);
    if (size_of(measured_) <= count)
      refuse("shuffles is ", count, ", but only ", counted(size_of(measured_), "row"), " have all of z");

    // A shift breaks a trend in two, so unrelated trends would match best as recorded. z's is taken off.
    const Vec line = Vec::LinSpaced(size_of(measured_), -1, 1).normalized();
    z_(measured_, Eigen::all) -= mul(line, mul(line.transpose(), pick_rows(z_, measured_)));

    // Like trials move whole, which keeps what follows from the time within a trial.
    const Index trials = size_of(all.trials);
    const bool alike = size_of(measured_) == trials * longest_of(all.trials);
    if (alike && (trials > count || std::tgamma(double(trials) + 1) > 4 * double(count)))
      unit_ = z_.rows() / trials;
    Draws draws(0);
    for (Index k = 0; unit_ > 1 && trials <= count && k <= count; ++k) {
      Indices& order = orders_.emplace_back(range(0, trials));
      for (Index j = 1; j < trials && k > 0; ++j)
        std::swap(order[j], order[Index(draws.uniform(0, double(j + 1)))]);
    }
  }

  /// These shuffles side by side. Shuffle 0 is z as it was recorded.
  [[nodiscard]] Signal signal(Index first, Index last) const {
    const Index nz = z_.cols(), width = (last - first) * nz;
    Signal out;
    for (std::size_t trial = 0; trial + 1 < starts_.size(); ++trial)
      out.trials.emplace_back(
          starts_[trial + 1] - starts_[trial], width, [=, start = starts_[trial]](Index begin, Index end) {
            Mat rows = Mat::Constant(end - begin, width, NAN);
            for (auto row = std::lower_bound(measured_.begin(), measured_.end(), start + begin);
                 row != measured_.end() && *row < start + end; ++row)
              for (Index k = first; k < last; ++k)
                std::copy_n(&z_(measured_[source(k, row - measured_.begin())], 0), nz,
                            &rows(*row - start - begin, (k - first) * nz));
            return block_of(std::move(rows));
          });
    return out;
  }

 private:
  /// The shifts are evenly spaced around the circle, so that any one of them has the others as its own
  /// shifts.
  [[nodiscard]] Index source(Index shuffle, Index row) const {
    if (!orders_.empty()) return orders_[shuffle][row / unit_] * unit_ + row % unit_;
    const Index rows = size_of(measured_);
    return (row + shuffle * (rows / unit_) / (count_ + 1) * unit_) % rows;
  }

  Index count_, unit_ = 1;
  Indices starts_, measured_;
  std::vector<Indices> orders_;  // of trials too few to be shifted
  Mat z_;
};

}  // namespace

Mat chance_scores(const Fit& all, Index count) {
  const Screened& data = all.data();
  const Folds& folds = *all.folds;
  const Index nz = data.shape.nz, ns = data.reading.ns(), targets = (count + 1) * nz;
  const Bank bank = bank_for(std::max<Index>(ns, 20));
  const Index side = bank.size() * ns, p = 1 + 2 * side;
  require_memory(counted(count, "shuffle"),
                 double(folds.size() + 6) * double(p) * (double(p) + double(targets)), "ask for fewer");
  const Shuffles shuffles(all, count);

  // The earlier samples first, then the present one, then the later ones: each decoder has a leading block.
  Indices order = range(0, p);
  std::rotate(order.begin() + 1, order.begin() + 1 + ns, order.begin() + 1 + side);
  std::vector<Mat> equations(folds.size(), Mat(p, p + targets));
  Vec squares = Vec::Zero(targets);
  for (Index first = 0, last = 0; first <= count; first = last) {
    last = std::min(count + 1, first + std::max<Index>(1, kColumnsAtOnce / nz));
    const Index width = (last - first) * nz;
    const Runner run({all.recording().y, shuffles.signal(first, last), all.recording().u},
                     all.run.execution());
    Screened wide = data;
    wide.reading.z_channels = range(0, width);
    wide.reading.centre = above(data.reading.centre.head(ns), zeros(width, 1));
    wide.reading.z_cleaning = nullptr;
    wide.gaps.whole_z = true;
    for (Index fold = 0; fold < folds.size(); ++fold) {
      const Mat gram = bank_gram(bank, run(BankRequest(run, wide, folds[fold], bank)));
      if (first == 0) equations[fold].leftCols(p) = pick(gram, order, order);
      equations[fold].middleCols(p + first * nz, width) = pick(gram, order, range(p, p + width));
      squares.segment(first * nz, width) += gram.diagonal().tail(width);
    }
  }

  const Mat precision = prior_precision(bank, all.trials);
  const Mat one_side =
      for_each_channel(precision, channel_penalties(data.deviations.head(ns), data.shape.ny));
  const Mat prior = pick(block_diagonal(zeros(1, 1), block_diagonal(one_side, one_side)), order, order);
  const Mat total = sum_of(equations, range(0, folds.size()));
  const Vec variation = squares - total.row(0).tail(targets).cwiseAbs2().transpose() / total(0, 0);
  const Indices sizes{1 + side - ns, 1 + side, p};
  Mat best = Mat::Constant(size_of(sizes), count + 1, -HUGE_VAL);
  for (double penalty : kChancePenalties) {
    Mat errors = squares.transpose().replicate(size_of(sizes), 1);
    for (const Mat& own : equations) {
      if (own(0, 0) == 0 || own(0, 0) == total(0, 0)) continue;  // no z on one side
      checkpoint();
      Mat training = total - own;
      training.leftCols(p) += penalty * prior;
      const NestedRegressions regressions(std::move(training));
      for (Index d = 0; d < size_of(sizes); ++d)
        errors.row(d) += added_squares(own, regressions.weights(sizes[d]).topRows(sizes[d]), targets);
    }
    errors = scaled(errors, {}, variation.cwiseInverse());
    for (Index k = 0; k <= count; ++k)
      best.col(k) = best.col(k).array().max(1 - errors.middleCols(k * nz, nz).rowwise().mean().array());
  }
  return best;
}

}  // namespace psidx
