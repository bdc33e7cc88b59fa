#include <cmath>

#include "passes/chunk.hpp"
#include "passes/pass.hpp"

namespace psidx {
namespace {

class OutliersWorker : public Worker {
 public:
  OutliersWorker(const OutliersPass& pass, const Recording& recording)
      : limits_(pass.limits), chunk_(pass.reading, recording), found_(limits_.size()) {}

  void take(Index chunk) override {
    chunk_.read(chunk);
    for (const Chunk::Span& span : chunk_.spans())
      for (Index row = span.own_begin(); row < span.own_end(); ++row) {
        const double* values = &chunk_.samples()(row, 0);
        for (Index j = 0; j < limits_.size(); ++j) {
          if (std::abs(values[j]) <= limits_[j])
            add_to_bulk(j, values[j]);
          else if (!std::isnan(values[j]))
            add_outlier(j, values[j], span.piece.trial, span.piece.lo + row - span.at);
        }
      }
  }

  Summary finish() override { return std::move(found_); }

 private:
  void add_to_bulk(Index j, double value) {
    found_.bulk_count[j] += 1;
    found_.bulk_sum[j] += value;
    found_.bulk_squares[j] += value * value;
    found_.bulk_least[j] = std::min(found_.bulk_least[j], value);
    found_.bulk_greatest[j] = std::max(found_.bulk_greatest[j], value);
  }

  void add_outlier(Index j, double value, Index trial, Index row) {
    found_.count[j] += 1;
    found_.squares[j] += value * value;
    if (std::abs(value) <= found_.largest[j]) return;
    found_.largest[j] = std::abs(value);
    found_.trial[j] = trial;
    found_.row[j] = row;
  }

  const Vec& limits_;
  Chunk chunk_;
  Outliers found_;
};

}  // namespace

Outliers::Outliers(Index columns)
    : count(Vec::Zero(columns)),
      squares(count),
      largest(count),
      trial(columns),
      row(columns),
      bulk_count(count),
      bulk_sum(count),
      bulk_squares(count),
      bulk_least(Vec::Constant(columns, HUGE_VAL)),
      bulk_greatest(-bulk_least) {}

void Outliers::merge(const Outliers& other) {
  for (Index j = 0; j < count.size(); ++j) {
    if (other.largest[j] <= largest[j]) continue;
    largest[j] = other.largest[j];
    trial[j] = other.trial[j];
    row[j] = other.row[j];
  }
  count += other.count;
  squares += other.squares;
  bulk_count += other.bulk_count;
  bulk_sum += other.bulk_sum;
  bulk_squares += other.bulk_squares;
  bulk_least = bulk_least.cwiseMin(other.bulk_least);
  bulk_greatest = bulk_greatest.cwiseMax(other.bulk_greatest);
}

WorkerPtr make_worker(const OutliersPass& pass, const Assignment& assignment) {
  return std::make_unique<OutliersWorker>(pass, assignment.recording);
}

}  // namespace psidx
