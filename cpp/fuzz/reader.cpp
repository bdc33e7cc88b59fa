// A libFuzzer target for saved models, streams and summaries. Whatever the bytes, they are refused with
// std::invalid_argument, or give something that decodes without a crash and saves again.
#include <cmath>
#include <cstdint>
#include <cstdlib>
#include <optional>
#include <stdexcept>

#include "psidx/psidx.hpp"

namespace {

using namespace psidx;

void put(std::string& bytes, std::size_t at, std::uint64_t value, int size) {
  for (int i = 0; i < size; ++i) bytes[at + i] = static_cast<char>(value >> (8 * i));
}

/// With the right size and checksum, so that a mutation reaches the parser.
__attribute__((no_sanitize("coverage"))) std::string repaired(std::string bytes) {
  if (bytes.size() < 24) return bytes;
  put(bytes, 12, bytes.size(), 8);
  std::uint32_t crc = ~0u;
  for (std::size_t i = 0; i + 4 < bytes.size(); ++i) {
    crc ^= static_cast<unsigned char>(bytes[i]);
    for (int bit = 0; bit < 8; ++bit) crc = (crc >> 1) ^ (crc & 1 ? 0xEDB88320u : 0);
  }
  put(bytes, bytes.size() - 4, ~crc, 4);
  return bytes;
}

template <class Work>
void unless_refused(Work work) {
  try {
    work();
  } catch (const std::invalid_argument&) {
  }
}

Matrix samples(Index channels, bool holes) {
  Matrix out(8, channels);
  for (Index k = 0; k < out.rows(); ++k)
    for (Index j = 0; j < channels; ++j)
      out(k, j) = holes && (k == 5 || (k == 2 && j == 0)) ? NAN : std::sin(double(3 * k + j));
  return out;
}

void use(Stream& stream) {
  const Matrix y = samples(stream.model().ny(), true), u = samples(stream.model().nu(), false);
  for (Index k = 0; k < y.rows(); ++k)
    stream.step(y.data() + k * y.cols(), u.empty() ? nullptr : u.data() + k * u.cols());
}

/// One decoder for each input, which its checksum picks, keeps the fuzzer quick.
void use(const Model& model, unsigned choice) {
  static_cast<void>(model.report().summary());
  const Matrix y = samples(model.ny(), choice & 1), u = samples(model.nu(), false);
  DecodeOptions options;
  options.execution.threads = 1, options.execution.chunk_rows = choice & 2 ? 3 : 0;
  const Signal inputs = u.empty() ? Signal() : Signal(u);
  const auto decoder = Decoder((choice >> 2) % 9);
  static_cast<void>(decode(model, decoder, y, inputs, options));
  static_cast<void>(modes(model));
  static_cast<void>(decode_with_errors(model, decoder, y, inputs, options));
  static_cast<void>(check(model, y, inputs, options.execution));
}

template <class T>
std::optional<T> loaded(const std::string& bytes) {
  std::optional<T> out;
  unless_refused([&] { out = T::from_bytes(bytes); });
  if (!out) return out;
  const std::string saved = out->to_bytes();
  if (T::from_bytes(saved).to_bytes() != saved) std::abort();
  return out;
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  const std::string raw(reinterpret_cast<const char*>(data), size), bytes = repaired(raw);
  if (raw != bytes) loaded<Model>(raw);
  if (const auto model = loaded<Model>(bytes)) {
    unless_refused([&] { use(*model, static_cast<unsigned char>(bytes.back())); });
    unless_refused([&] {
      Stream stream(*model);
      use(stream);
    });
  } else if (auto stream = loaded<Stream>(bytes)) {
    unless_refused([&] { use(*stream); });
  } else if (const auto summary = loaded<Summary>(bytes)) {
    FitOptions options;
    options.nx = 1;
    options.horizon = 2;
    unless_refused([&] { static_cast<void>(fit(*summary, options)); });
  }
  return 0;
}
