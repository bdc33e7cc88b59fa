// NumPy arrays to and from View and Matrix, so that bound functions can name those types directly.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "base/interrupt.hpp"
#include "psidx/matrix.hpp"

namespace py = pybind11;

namespace psidx::bindings {

using Array = py::array_t<double, py::array::c_style | py::array::forcecast>;

/// Releases the GIL while it lives, and lets Ctrl-C stop the core at its next checkpoint.
class Released {
 public:
  Released()
      : scope_([] {
          py::gil_scoped_acquire gil;
          if (PyErr_CheckSignals() != 0) throw py::error_already_set();
        }) {}

 private:
  py::gil_scoped_release release_;
  InterruptScope scope_;
};
using Unlocked = py::call_guard<Released>;

}  // namespace psidx::bindings

namespace pybind11::detail {

/// A 2-D array, or None for an empty view.
template <>
struct type_caster<psidx::View> {
  PYBIND11_TYPE_CASTER(psidx::View, const_name("numpy.ndarray"));

  bool load(handle source, bool) {
    if (source.is_none()) return true;
    auto array = psidx::bindings::Array::ensure(source);
    if (!array || array.ndim() != 2) return false;
    value = psidx::View(array.data(), array.shape(0), array.shape(1));
    loader_life_support::add_patient(array);
    return true;
  }
};

template <>
struct type_caster<psidx::Matrix> {
  PYBIND11_TYPE_CASTER(psidx::Matrix, const_name("numpy.ndarray"));

  bool load(handle source, bool convert) {
    type_caster<psidx::View> view;
    if (!view.load(source, convert)) return false;
    value = psidx::Matrix(static_cast<psidx::View&>(view));
    return true;
  }

  static handle cast(psidx::Matrix source, return_value_policy, handle) {
    auto* owned = new psidx::Matrix(std::move(source));
    const capsule owner(owned, [](void* p) { delete static_cast<psidx::Matrix*>(p); });
    return array_t<double>({owned->rows(), owned->cols()}, owned->data(), owner).release();
  }
};

}  // namespace pybind11::detail
