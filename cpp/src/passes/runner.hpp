// A pass is one read of a recording. It serves a batch of requests, each of which maps a chunk to a result,
// and results merge. Both are plain data that can be sent to another process, so threads, clusters and folds
// differ only in who runs which chunks.
//
// A kind of request has a Result with merge(), and a Worker. Both it and its Result list their fields(), and
// io/messages.cpp lists the kinds.
#pragma once

#include <typeinfo>

#include "passes/states.hpp"
#include "psidx/decode.hpp"

namespace psidx {

/// The result of any kind of request.
class AnyResult {
 public:
  virtual ~AnyResult() = default;
  [[nodiscard]] virtual std::shared_ptr<AnyResult> copy() const = 0;
  /// The two must come from one request.
  virtual void merge(const AnyResult& other) = 0;
  /// As if each sample counted this many times. It is for the requests that have an influence().
  virtual void scale(double times) = 0;
};
using ResultPtr = std::shared_ptr<AnyResult>;

template <class T>
auto scale_sums(T& sums, double times) -> decltype(sums.scale(times)) {
  sums.scale(times);
}
template <class T, class... None>
void scale_sums(T&, double, None...) {
  throw std::logic_error("this result has no scale");
}

template <class T>
struct ResultOf final : AnyResult {
  explicit ResultOf(T of = T()) : value(std::move(of)) {}
  [[nodiscard]] ResultPtr copy() const override { return std::make_shared<ResultOf>(value); }
  void merge(const AnyResult& other) override { value.merge(dynamic_cast<const ResultOf&>(other).value); }
  void scale(double times) override { scale_sums(value, times); }
  auto fields() { return std::tie(value); }
  T value;
};

template <class T>
[[nodiscard]] ResultPtr as_result(T value) {
  return std::make_shared<ResultOf<T>>(std::move(value));
}

template <class T>
[[nodiscard]] T& value_of(const ResultPtr& result) {
  return dynamic_cast<ResultOf<T>&>(*result).value;
}

/// A null total becomes the part itself.
void merge_into(ResultPtr& total, ResultPtr part);

/// The merge of a result that holds only sums.
template <class T>
void add_fields(T& total, const T& part) {
  const auto add_to = [&](auto&... totals) {
    std::apply([&](const auto&... parts) { ((totals += parts), ...); }, const_cast<T&>(part).fields());
  };
  std::apply(add_to, total.fields());
}

template <class T>
void scale_fields(T& sums, double times) {
  std::apply([&](auto&... fields) { ((fields *= times), ...); }, sums.fields());
}

/// One thread's share of a request.
class Worker {
 public:
  virtual ~Worker() = default;
  virtual void add_chunk(Index chunk) = 0;
  virtual ResultPtr finish() = 0;
};
using WorkerPtr = std::unique_ptr<Worker>;

/// What one thread's workers share.
struct Assignment {
  const Recording& recording;
  Index samples;  // about how many the worker will take, which decides how its sums are best formed
  mutable std::shared_ptr<Chunk> last_chunk = nullptr;

  /// Workers that are made one after another, and read alike, share a chunk. It is then centred only once.
  [[nodiscard]] std::shared_ptr<Chunk> chunk_for(const Reading& reading) const;
};

/// How far apart two samples may be, and still meet in a product of a request's sums.
struct Influence {
  Index lags;
  Index lead;  // rows before a sample in which it can be felt, or which a trial's start affects
};

struct Request {
  explicit Request(Reading of = {}, Recursions with = {})
      : reading(std::move(of)), recursions(std::move(with)) {}
  virtual ~Request() = default;

  /// A label for progress displays.
  [[nodiscard]] virtual const char* stage() const = 0;
  /// About how many doubles the result holds.
  [[nodiscard]] virtual double result_size() const { return 0; }
  /// The values that each sample gives to the sink.
  [[nodiscard]] virtual Index outputs() const { return 0; }
  /// Whether the result of `other` over the same trials would do. One that depends on a model is never
  /// shared.
  [[nodiscard]] virtual bool served_by(const Request& /*other*/) const { return false; }
  /// Unset unless the result is sums of products of fixed linear filters of the samples. Those have forgotten
  /// a sample once this share of it is left.
  [[nodiscard]] virtual std::optional<Influence> influence(double /*forgotten*/) const {
    return std::nullopt;
  }
  /// The request and the assignment must outlive the worker.
  [[nodiscard]] virtual WorkerPtr worker(const Assignment& assignment) const = 0;

  /// Whether the two are of one kind, and read by the same rules.
  [[nodiscard]] bool is_like(const Request& other) const {
    return typeid(*this) == typeid(other) && reading.has_rules_of(other.reading);
  }

  Reading reading;
  Recursions recursions;
  Sink sink;  // if it is set, the pass runs on this machine
};

/// Rows that one request has read serve the later ones, so list first the one that reads the most.
using Pass = std::vector<std::shared_ptr<Request>>;
/// A result for each request.
using Results = std::vector<ResultPtr>;

template <class Kind>
[[nodiscard]] std::shared_ptr<Kind> shared(Kind value) {
  return std::make_shared<Kind>(std::move(value));
}

/// That of the recursions, with this many more samples.
[[nodiscard]] std::optional<Influence> influence_of(const Recursions& recursions, double forgotten,
                                                    Index more);

struct SummaryData;

/// Runs passes over a recording: on this machine's threads, or wherever a scheduler sends them. With a
/// summary (passes/summary.hpp) it reads only for the requests which that cannot serve.
class Runner {
 public:
  using Scheduler = std::function<Results(const Pass& pass, bool show_progress)>;

  explicit Runner(Recording recording, Execution execution, Scheduler scheduler = nullptr);
  /// With no recording, so it refuses those requests.
  Runner(const std::shared_ptr<const SummaryData>& summary, Execution execution);
  [[nodiscard]] Runner with(std::shared_ptr<const SummaryData> summary) const;

  /// Gives the requests, which must be of the same trials, one layout. Then it runs the scans that they need,
  /// and the pass.
  [[nodiscard]] Results run(const Pass& pass) const;
  template <class Kind>
  typename Kind::Result operator()(Kind request) const {
    return std::move(value_of<typename Kind::Result>(run({shared(std::move(request))})[0]));
  }
  /// Whether its summary serves the request. With no recording to fall back on, it refuses one that is not.
  [[nodiscard]] bool summary_serves(const Request& request) const;
  /// That refusal alone, ahead of a pass that other requests share.
  void require_served(const Request& request) const;

  /// The scans alone. The recursions then serve any number of passes with this reading.
  [[nodiscard]] Recursions scan(const Reading& reading, Recursions recursions) const;

  /// Runs chunks `first` to `last`, less the last, on this machine, with no scan. For a given number of
  /// threads the result is the same to the bit.
  [[nodiscard]] Results run_chunks(const Pass& pass, Index first, Index last) const;

  /// The same, for a caller that shows a progress of its own.
  [[nodiscard]] Runner quiet() const;
  /// For its shapes and names: only workers read samples.
  [[nodiscard]] const Recording& recording() const { return *recording_; }
  [[nodiscard]] const Execution& execution() const { return execution_; }
  /// It may be null.
  [[nodiscard]] const SummaryData* summary() const { return summary_.get(); }
  /// Whether any row can be read.
  [[nodiscard]] bool has_rows() const { return has_rows_; }
  /// How far off, as a share of their size, the results from its summary may be.
  double tolerance = 1e-9;
  /// As much of the slices as can.
  [[nodiscard]] Slices at_hand(const Slices& slices) const;
  /// How many times this runner and its copies have read the recording.
  [[nodiscard]] double reads() const;

 private:
  [[nodiscard]] Results read(const Pass& pass) const;
  void scan(const Pass& pass) const;
  [[nodiscard]] Results dispatch(const Pass& pass, Index most_of_a_piece) const;

  std::shared_ptr<const Recording> recording_;
  Execution execution_;
  Scheduler scheduler_;
  std::shared_ptr<const SummaryData> summary_;
  bool has_rows_ = true, show_progress_ = true;
  std::shared_ptr<double> rows_read_ = std::make_shared<double>(0);
};

[[nodiscard]] double result_size_of(const Pass& pass);
void merge(Results& total, const Results& part);

}  // namespace psidx
