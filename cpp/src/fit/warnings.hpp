// Everything that a fit warns of. Steps record what they did; the words are here.
#pragma once

#include "fit/decoders.hpp"

namespace psidx {

/// In the order of the fit's steps.
[[nodiscard]] std::vector<std::string> gather_warnings(const Training& training, const Fitted& fitted);

/// For a model whose A has since been made stable.
[[nodiscard]] std::vector<std::string> without_instability(std::vector<std::string> warnings);

/// Whether an SVD would all but ignore some of the channels with these standard deviations.
[[nodiscard]] bool units_are_unlike(const Vec& deviations);

/// Those too short for one window.
[[nodiscard]] Indices short_trials(const Training& training, const Screened& data);

}  // namespace psidx
