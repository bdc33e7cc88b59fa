// Lagged sums by block-wise cross-spectra.
#pragma once

#include "linalg/dense.hpp"

namespace psidx {

/// Sums c[t] c[t + l]' over window starts t, for l < window, in about 2 channels^2 flops a sample however
/// long the window is.
///
/// The sums over starts t0 to t1 are the autocorrelation of the samples from t0 to t1 + window - 1, less that
/// of those from t1 on. Such stretches are packed into blocks, with zeros between so that they do not meet.
/// With its halves as the real and the imaginary part, a block of 2 n rows is transformed at the n roots of
/// X^n = i, which hold all of its spectrum. A cross-spectrum is Hermitian, so only its upper tiles are
/// summed.
class Spectra {
 public:
  /// Whether it is faster than summing `direct_rows` channels against all of them directly.
  [[nodiscard]] static bool pays(Index window, Index channels, Index direct_rows, Index samples);

  /// For about this many samples.
  Spectra(Index window, Index channels, Index samples);

  /// `starts` consecutive windows, the first at `samples`, which are contiguous.
  void add(const double* samples, Index starts);
  /// Adds the sums, times `sign`, to lags, of shape (channels, window * channels).
  void finish(Mat& lags, double sign = 1);

 private:
  [[nodiscard]] Index tail_size() const { return (window_ - 1) * channels_; }
  [[nodiscard]] double* place_of(Index row) {
    return &halves_(2 * size_of(blocks_) + row / n_, row % n_ * channels_);
  }
  void write(const double* samples, Index rows);
  void transform(bool added);
  void subtract_tails(bool all);
  void accumulate();

  const kernels::Table& kernel_ = kernels::active();
  Index window_, channels_, n_;
  Indices tiles_;  // this and the roots are as the kernels take them
  std::vector<double> roots_;
  Mat halves_;                         // a batch of blocks, in two rows each
  std::vector<const double*> blocks_;  // those that have been transformed
  Index added_ = 0;                    // how many of those come first, and are not subtracted
  Index used_ = 0;                     // rows of the next block
  std::vector<double> tails_;          // the stretches that are still to be subtracted
  Mat sums_;                           // a row for each vector of roots
};

}  // namespace psidx
