// Python's arrays and readers as the core's signals, and its destinations as sinks.
#pragma once

#include "convert.hpp"
#include "psidx/decode.hpp"

namespace psidx::bindings {

/// A Python object that any thread may copy and drop without the GIL.
using Shared = std::shared_ptr<py::object>;
[[nodiscard]] Shared share(py::object object);

/// For each trial, a float64 array of shape (samples, channels) or a callable write(begin, estimates).
[[nodiscard]] Sink sink_of(const py::list& destinations);

}  // namespace psidx::bindings
