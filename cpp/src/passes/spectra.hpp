// Lagged sums by block-wise cross-spectra.
#pragma once

#include "linalg/dense.hpp"

namespace psidx {

/// Sums c[t] c[t + l]' over window starts t, for l < window, in about 3 channels^2 flops a sample however
/// long the window is.
///
/// The sums over starts t0 to t1 are the autocorrelation of the samples from t0 to t1 + window - 1, less that
/// of those from t1 on. Such stretches are packed into blocks, with zeros between so that they do not meet.
/// Two blocks of one sign go through a complex transform as its real and imaginary parts. A cross-spectrum
/// is Hermitian, so one real matrix per frequency, the sum of its two parts, holds all of it.
class Spectra {
 public:
  /// Whether it is faster than summing `direct_rows` channels against all of them directly.
  [[nodiscard]] static bool pays(Index window, Index channels, Index direct_rows, Index samples);

  /// For about this many samples.
  Spectra(Index window, Index channels, Index samples);

  /// `starts` consecutive windows, the first at `samples`, which are contiguous.
  void add(const double* samples, Index starts);
  /// The sum of c[t] over the starts, once finish() has been called.
  [[nodiscard]] Vec total() const { return total_.head(channels_); }
  /// Adds the sums, times `sign`, to lags, of shape (channels, window * channels).
  void finish(Mat& lags, double sign = 1);

 private:
  struct Pair {
    Mat rows;        // the real block above the imaginary one
    Index used = 0;  // rows taken
  };

  void place(const double* samples, Index count, Pair& pair);
  void transform(Pair& pair);
  void accumulate();
  [[nodiscard]] Mat to_lags(In sums, const Mat& weights) const;

  Index window_, channels_, padded_, length_, bins_;
  std::vector<double> twiddles_, signs_;
  Indices reversed_;
  Pair positive_, negative_;
  std::vector<Mat> waiting_;  // a batch of transformed pairs: so far, one for each of signs_
  Vec total_;
  Mat sums_;  // by frequency, a (channels, padded) matrix
};

}  // namespace psidx
