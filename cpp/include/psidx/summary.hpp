// A recording in constant memory, which can grow, merge and be saved, and which fits as the recording would.
#pragma once

#include <filesystem>
#include <memory>
#include <optional>
#include <string>

#include "psidx/select.hpp"
#include "psidx/tune.hpp"

namespace psidx {

struct SummaryOptions {
  /// The samples within which a model must forget. Unset, it is from 256 for many channels to 2,048 for few.
  std::optional<Index> lags;
  std::optional<double> dt;  // as in FitOptions
  Execution execution;
};

struct SummaryData;

/// It holds lagged sums, and the recorded rows that are within `lags` of a trial's end, of a fold's, or of a
/// missing or far value.
class PSIDX_API Summary {
 public:
  /// One read of the signals. z and u may be empty.
  Summary(const Signal& y, const Signal& z, const SummaryOptions& options = {}, const Signal& u = {});
  explicit Summary(std::shared_ptr<SummaryData> data);

  /// Adds rows, whose first trial continues the last one unless `new_trial`.
  /// @throws std::invalid_argument for unlike channels or bad samples; the summary is then unchanged.
  void update(const Signal& y, const Signal& z, const Signal& u = {}, bool new_trial = false,
              const Execution& execution = {});
  /// Adds the other's trials. The lags are then the fewer of the two.
  /// @throws std::invalid_argument for unlike channels, names or dt.
  Summary& operator+=(const Summary& other);

  [[nodiscard]] Index lags() const;
  [[nodiscard]] Index samples() const;
  [[nodiscard]] Index trials() const;
  [[nodiscard]] Index rows_kept() const;

  /// With the guarantees of Model::save and Model::load.
  void save(const std::filesystem::path& path) const;
  [[nodiscard]] static Summary load(const std::filesystem::path& path);
  [[nodiscard]] std::string to_bytes() const;
  [[nodiscard]] static Summary from_bytes(const std::string& bytes);

  /// Opaque outside the library. Copies share it until one of them changes.
  [[nodiscard]] std::shared_ptr<const SummaryData> data() const { return data_; }
  void append(const SummaryData& later, bool continues);

 private:
  std::shared_ptr<SummaryData> data_;
};

/// These give what they would for the recording, and `tune` is always linear.
/// @throws std::invalid_argument if the model needs more lags, or something that sums cannot give.
[[nodiscard]] PSIDX_API Model fit(const Summary& summary, const FitOptions& options);
[[nodiscard]] PSIDX_API Selection select(const Summary& summary, const SelectOptions& options = {});
[[nodiscard]] PSIDX_API Model tune(const Summary& summary, const TuneOptions& options = {});

}  // namespace psidx
