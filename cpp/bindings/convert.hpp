// NumPy arrays to and from View and Matrix, so that bound functions can name those types directly.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <chrono>
#include <optional>
#include <thread>

#include "base/interrupt.hpp"
#include "psidx/matrix.hpp"

namespace py = pybind11;

namespace psidx::bindings {

using Array = py::array_t<double, py::array::c_style | py::array::forcecast>;

/// Runs a function of Python's C API that may wait for the GIL. At exit, Python before 3.14 ends a daemon
/// thread there by unwinding its stack, which would abort the process. The thread sleeps instead.
template <class Function>
decltype(auto) or_sleep_at_exit(Function&& function) {
  try {
    return function();
  } catch (...) {
    for (;;) std::this_thread::sleep_for(std::chrono::hours(1));
  }
}

/// Holds the GIL while it lives, in any thread.
class Acquired {
 public:
  Acquired() {
    or_sleep_at_exit([this] { gil_.emplace(); });
  }

 private:
  std::optional<py::gil_scoped_acquire> gil_;
};

/// Calls back into Python from the core. The GIL must be held.
template <class... Arguments>
py::object call(const py::object& function, Arguments&&... arguments) {
  const py::tuple all = py::make_tuple(std::forward<Arguments>(arguments)...);
  PyObject* result = or_sleep_at_exit([&] { return PyObject_CallObject(function.ptr(), all.ptr()); });
  if (!result) throw py::error_already_set();
  return py::reinterpret_steal<py::object>(result);
}

/// Lets Ctrl-C stop the core at its next checkpoint.
class Interruptible {
  InterruptScope scope_{[] {
    const Acquired gil;
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
  }};
};

/// The same, and releases the GIL while it lives.
class Released : Interruptible {
 public:
  Released() : state_(PyEval_SaveThread()) {}
  Released(const Released&) = delete;
  Released& operator=(const Released&) = delete;
  ~Released() {
    or_sleep_at_exit([this] { PyEval_RestoreThread(state_); });
  }

 private:
  PyThreadState* state_;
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
