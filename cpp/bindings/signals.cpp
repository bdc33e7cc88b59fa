#include "signals.hpp"

#include <cstring>

namespace psidx::bindings {
namespace {

Dtype dtype_of(const py::dtype& dtype) {
  const auto size = dtype.itemsize();
  const char kind = dtype.kind();
  if (dtype.attr("isnative").cast<bool>()) {
    if (kind == 'f' && (size == 8 || size == 4)) return size == 8 ? Dtype::f64 : Dtype::f32;
    if (kind == 'i')
      return size == 1 ? Dtype::i8 : size == 2 ? Dtype::i16 : size == 4 ? Dtype::i32 : Dtype::i64;
    if (kind == 'u')
      return size == 1 ? Dtype::u8 : size == 2 ? Dtype::u16 : size == 4 ? Dtype::u32 : Dtype::u64;
  }
  throw py::type_error("the core cannot read dtype " + py::str(dtype).cast<std::string>());
}

Block block_of(const py::array& array, int time_axis = 0) {
  if (array.ndim() != time_axis + 2) throw py::value_error("a block must have two dimensions");
  return {array.data(), dtype_of(array.dtype()), array.strides(time_axis), array.strides(time_axis + 1),
          share(array)};
}

/// An array of one trial or of several, or (samples, channels, read), where read(begin, end) gives an array.
void add_trials(std::vector<Trial>& trials, const py::handle& item) {
  if (py::isinstance<py::array>(item)) {
    const auto array = item.cast<py::array>();
    const bool stacked = array.ndim() == 3;
    Block block = block_of(array, stacked);
    for (Index k = 0; k < (stacked ? array.shape(0) : 1); ++k) {
      block.data = static_cast<const char*>(array.data()) + k * array.strides(0);
      trials.emplace_back(array.shape(stacked), array.shape(stacked + 1), block);
    }
    return;
  }
  const auto [samples, channels, read] = item.cast<std::tuple<Index, Index, py::object>>();
  trials.emplace_back(samples, channels, [reader = share(read), cols = channels](Index begin, Index end) {
    const Acquired gil;
    const py::array rows = call(*reader, begin, end);
    Block block = block_of(rows);
    if (rows.shape(0) != end - begin || rows.shape(1) != cols)
      throw py::value_error("a reader gave a wrong shape");
    return block;
  });
}

Execution execution_of(Index threads, Index chunk_rows, const py::object& progress) {
  Execution execution{threads, chunk_rows, nullptr};
  if (!progress.is_none())
    execution.progress = [tell = share(progress)](const std::string& stage, Index done, Index total) {
      const Acquired gil;
      call(*tell, stage, done, total);
    };
  return execution;
}

struct Destination {
  Shared owner;
  char* data = nullptr;  // null for a callable
  Index rows = 0, cols = 0, row_bytes = 0, col_bytes = 0;

  void write(Index begin, View estimates) const {
    if (!data) {
      Matrix copy(estimates);
      const Acquired gil;
      call(*owner, begin, std::move(copy));
      return;
    }
    if (begin + estimates.rows > rows || estimates.cols != cols)
      throw std::invalid_argument("out has the wrong shape");
    char* first = data + begin * row_bytes;
    if ((col_bytes == 8 || cols == 1) && row_bytes == 8 * cols) {
      std::memcpy(first, estimates.data, static_cast<std::size_t>(estimates.rows * row_bytes));
      return;
    }
    for (Index i = 0; i < estimates.rows; ++i)
      for (Index j = 0; j < cols; ++j)
        std::memcpy(first + i * row_bytes + j * col_bytes, estimates.data + i * cols + j, 8);
  }
};

}  // namespace

Shared share(py::object object) {
  return {new py::object(std::move(object)), [](py::object* held) {
            const Acquired gil;
            delete held;
          }};
}

Sink sink_of(const py::list& destinations) {
  auto all = std::make_shared<std::vector<Destination>>();
  for (const py::handle item : destinations) {
    Destination& d = all->emplace_back();
    d.owner = share(py::reinterpret_borrow<py::object>(item));
    if (!py::isinstance<py::array>(item)) continue;
    auto array = item.cast<py::array>();
    if (array.ndim() != 2 || dtype_of(array.dtype()) != Dtype::f64)
      throw py::type_error("out must be 2-D float64");
    d = {d.owner,          static_cast<char*>(array.mutable_data()),
         array.shape(0),   array.shape(1),
         array.strides(0), array.strides(1)};
  }
  return [all](Index trial, Index begin, View estimates) { all->at(trial).write(begin, estimates); };
}

void bind_signals(py::module_& module) {
  py::class_<Signal>(module, "Signal")
      .def(py::init([](const py::list& trials, std::vector<std::string> names) {
        Signal signal;
        for (const py::handle item : trials) add_trials(signal.trials, item);
        signal.names = std::move(names);
        return signal;
      }));
  py::class_<Execution>(module, "Execution").def(py::init(&execution_of));
  module.def("r2", &r2, Unlocked());
}

}  // namespace psidx::bindings
