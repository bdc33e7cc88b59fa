// A pass maps each chunk of a recording to a summary, and summaries merge. Both are plain data that can be
// sent to another process, so threads, clusters and cross-validation differ only in who runs which chunks.
//
// Each kind of pass has a file of its own, with a request, its Result and a Worker. A request has a
// `reading`, a label kStage for progress displays, and result_size(), about how many doubles its result
// holds. To add a kind, list it here and give its records in io/messages.cpp.
#pragma once

#include <variant>

#include "passes/bank.hpp"
#include "passes/covariance.hpp"
#include "passes/coverage.hpp"
#include "passes/error_bars.hpp"
#include "passes/estimates.hpp"
#include "passes/innovations.hpp"
#include "passes/lagged_sums.hpp"
#include "passes/outliers.hpp"
#include "passes/output_error.hpp"
#include "passes/qr.hpp"
#include "passes/regression.hpp"
#include "passes/scan.hpp"
#include "passes/statistics.hpp"
#include "passes/together.hpp"
#include "psidx/decode.hpp"

namespace psidx {

using Pass = std::variant<StatisticsPass, CoveragePass, LaggedSumsPass, QrPass, RegressionPass, ScanPass,
                          EstimatesPass, ScorePass, MapPass, BankPass, OutliersPass, ErrorBarsPass,
                          InnovationsPass, CovariancePass, OutputErrorPass, TogetherPass>;
using Summary =
    std::variant<Statistics, Coverage, WindowSums, RFactor, RegressionSums, Segments, Delivered, ScoreSums,
                 BankSums, Outliers, InnovationSums, PairSums, OutputErrorSums, Summaries>;

[[nodiscard]] const Reading& reading_of(const Pass& pass);
[[nodiscard]] const char* stage_of(const Pass& pass);
[[nodiscard]] double result_size_of(const Pass& pass);
/// The two must come from one pass.
void merge(Summary& total, const Summary& part);

/// One thread's share of a pass.
class Worker {
 public:
  virtual ~Worker() = default;
  virtual void take(Index chunk) = 0;
  virtual Summary finish() = 0;
};
using WorkerPtr = std::unique_ptr<Worker>;

class Chunk;

/// One thread's.
struct Assignment {
  const Recording& recording;
  Index samples;  // about how many the worker will take, which decides how its sums are best formed
  const Sink& sink;
  mutable std::shared_ptr<Chunk> last_chunk = nullptr;

  /// Workers that are made one after another, and read alike, share a chunk. It is then centred only once.
  [[nodiscard]] std::shared_ptr<Chunk> chunk_for(const Reading& reading) const;
};

/// The pass and the recording must outlive the worker.
[[nodiscard]] WorkerPtr make_worker(const StatisticsPass& pass, const Assignment& assignment);
[[nodiscard]] WorkerPtr make_worker(const CoveragePass& pass, const Assignment& assignment);
[[nodiscard]] WorkerPtr make_worker(const LaggedSumsPass& pass, const Assignment& assignment);
[[nodiscard]] WorkerPtr make_worker(const QrPass& pass, const Assignment& assignment);
[[nodiscard]] WorkerPtr make_worker(const RegressionPass& pass, const Assignment& assignment);
[[nodiscard]] WorkerPtr make_worker(const ScanPass& pass, const Assignment& assignment);
[[nodiscard]] WorkerPtr make_worker(const TogetherPass& pass, const Assignment& assignment);
[[nodiscard]] WorkerPtr make_worker(const EstimatesPass& pass, const Assignment& assignment);
[[nodiscard]] WorkerPtr make_worker(const ScorePass& pass, const Assignment& assignment);
[[nodiscard]] WorkerPtr make_worker(const MapPass& pass, const Assignment& assignment);
[[nodiscard]] WorkerPtr make_worker(const OutputErrorPass& pass, const Assignment& assignment);
[[nodiscard]] WorkerPtr make_worker(const BankPass& pass, const Assignment& assignment);
[[nodiscard]] WorkerPtr make_worker(const OutliersPass& pass, const Assignment& assignment);
[[nodiscard]] WorkerPtr make_worker(const ErrorBarsPass& pass, const Assignment& assignment);
[[nodiscard]] WorkerPtr make_worker(const InnovationsPass& pass, const Assignment& assignment);
[[nodiscard]] WorkerPtr make_worker(const CovariancePass& pass, const Assignment& assignment);

}  // namespace psidx
