// The one validator of a fit's options and sizes.
#pragma once

#include "passes/recording.hpp"
#include "psidx/fit.hpp"
#include "steps/identify.hpp"

namespace psidx {

/// Everything that can be refused before a sample is read.
void validate(const FitOptions& options, const Recording& recording);

/// The window for all of the recording's channels.
[[nodiscard]] WindowShape shape_of(const FitOptions& options, const Recording& recording);

/// n1, after refusing orders that the window cannot carry and warning of those it barely can.
[[nodiscard]] Index checked_n1(const FitOptions& options, const WindowShape& shape,
                               std::vector<std::string>& warnings);

/// Refuses too few windows. `lost` of them went to missing samples.
void require_windows(Index windows, Index lost, Index nx, const WindowShape& shape, const Indices& lengths);

/// Refuses a fit whose dense matrices would not fit in this machine's memory.
void require_memory(const WindowShape& shape, Index nx, bool qr);

[[nodiscard]] Index count_windows(const Indices& lengths, Index window);

}  // namespace psidx
