// The filter gain Kf itself, where z shows it.
//
// y alone fixes K but not Kf. The filter's read-out estimates Gamma Kf, with Gamma = [Cz; Cz A; ..], so
//
//   Kf = pinv(Gamma) (Gamma Kf)        if Gamma has full column rank.
//
// An estimated Gamma has full rank by noise alone, so its least singular value must stand well above its
// sampling error. With more than one block row it also needs S = 0, and so K = A Kf.
#pragma once

#include <string>

#include "steps/readouts.hpp"

namespace psidx {

struct FilterGain {
  Mat Kf;
  std::string refusal;  // why there is none
};

/// The features must have a sample of z for each block row of Gamma. `n1` and `horizon` are the fit's.
[[nodiscard]] FilterGain solve_filter_gain(const Features& features, const Predictor& predictor,
                                           const Mat& Cz, const Mat& gamma_kf, Index n1, Index horizon);

}  // namespace psidx
