#include "psidx/online.hpp"

#include <cmath>

#include "base/errors.hpp"
#include "decode/plan.hpp"
#include "io/archive.hpp"
#include "io/file.hpp"
#include "kernels/kernels.hpp"

namespace psidx {
namespace {

/// A stream as it is saved.
struct Position {
  ModelData model;
  Vec x, filtered, predicted;
  Mat P;  // empty if it is zero
  Index samples = 0;
};

void records(Archive& archive, Position& p) {
  archive("model", p.model), archive("x", p.x), archive("P", p.P), archive("samples", p.samples);
  archive("filtered", p.filtered), archive("predicted", p.predicted);
}

void require_inputs(const char* name, const double* u, Index count) {
  for (Index j = 0; j < count; ++j)
    if (!std::isfinite(u[j]))
      refuse(name, " is ", u[j], " at channel ", j, "; inputs must be known and finite");
}

}  // namespace

struct Stream::State {
  explicit State(const Model& m)
      : model(m),
        sample_model(*m.data().forward_recursion),
        belief(*m.data().forward_recursion),
        centre(centre_of(m)),
        joined(Vec::Zero(centre.size() + m.nx())),
        ahead(Vec::Zero(m.nu() + m.nx())),
        to_predicted(beside(m.forward().Dz, m.forward().Cz)),
        to_filtered(0, joined.size()),
        z_mean(to_mat(m.z_mean()).transpose()),
        filtered(z_mean),
        predicted(z_mean) {
    belief.reset({}, m.data().forward_P0);
    if (m.nz() == 0) return;
    const Readout readout = readout_of(m, Decoder::filter);
    to_filtered = above(readout.on_samples, readout.on_states).transpose();
  }

  void read_out(const Mat& coefficients, const Vec& values, Vec& out) const {
    kernels::active().dots(coefficients.data(), values.size(), out.size(), values.size(), values.data(),
                           out.data());
    out += z_mean;
  }

  void predict(const double* u_next) {
    for (Index j = 0; j < model.nu(); ++j) ahead[j] = u_next ? u_next[j] - model.u_mean()(0, j) : 0;
    ahead.tail(model.nx()) = belief.x;
    read_out(to_predicted, ahead, predicted);
  }

  Model model;
  SampleModel sample_model;
  Belief belief;
  Vec centre, joined, ahead;  // joined is [y, u, x] and ahead [next u, next x]
  Mat to_predicted, to_filtered;
  Vec z_mean, filtered, predicted;
  Index samples = 0;
};

Stream::Stream(const Model& model) : state_(std::make_unique<State>(model)) {}
Stream::Stream(Stream&&) noexcept = default;
Stream& Stream::operator=(Stream&&) noexcept = default;
Stream::~Stream() = default;

void Stream::step(const double* y, const double* u, const double* u_next) {
  State& s = *state_;
  const Indices& channels = s.model.data().channels;
  const Index ny = size_of(channels), nu = s.model.nu();
  if (!y) refuse("y is null");
  if ((nu > 0) != (u != nullptr) || (u_next && nu == 0))
    require_channels(s.model, s.model.ny(), nu > 0 ? 0 : 1, 1);
  require_inputs("u", u, nu);
  if (u_next) require_inputs("u_next", u_next, nu);
  for (Index j = 0; j < ny; ++j) {
    s.joined[j] = y[channels[j]] - s.centre[j];
    if (std::isinf(s.joined[j]))
      refuse("y is infinite at row ", s.samples, ", channel ", channels[j],
             "; write NaN there if it was not measured");
  }
  for (Index j = 0; j < nu; ++j) s.joined[ny + j] = u[j] - s.centre[ny + j];

  const Element& e = s.sample_model.element(s.joined.data());
  s.belief.observe(e);
  s.sample_model.impute(s.belief.updated, nullptr, s.joined.data());
  s.joined.tail(s.belief.x.size()) = s.belief.updated;
  s.read_out(s.to_filtered, s.joined, s.filtered);
  s.belief.advance(e);
  s.predict(u_next);
  ++s.samples;
}

View Stream::filtered() const { return {state_->filtered.data(), 1, state_->filtered.size()}; }
View Stream::predicted() const { return {state_->predicted.data(), 1, state_->predicted.size()}; }
View Stream::state() const { return {state_->belief.x.data(), 1, state_->belief.x.size()}; }
Index Stream::samples() const { return state_->samples; }
const Model& Stream::model() const { return state_->model; }

void Stream::reset(const double* x0) {
  State& s = *state_;
  if (x0) require_matrix("x0", {x0, 1, s.model.nx()});
  if (x0) {
    for (Index j = 0; j < s.model.nx(); ++j) s.belief.x[j] = x0[j];  // x0 may be this stream's own state
    s.belief.certain = true;
  } else {
    s.belief.reset({}, s.model.data().forward_P0);
  }
  s.samples = 0, s.filtered = s.z_mean;
  s.predict(nullptr);
}

std::string Stream::to_bytes() const {
  const State& s = *state_;
  return Archive::write("stream", Position{s.model.data(), s.belief.x, s.filtered, s.predicted,
                                           s.belief.certain ? Mat() : s.belief.P, s.samples});
}

Stream Stream::from_bytes(const std::string& bytes) {
  Position p = Archive::read<Position>("stream", bytes);
  Stream stream(validated(std::move(p.model)));
  State& s = *stream.state_;
  const Index nx = s.model.nx(), nz = s.model.nz();
  require_matrix("the stream's state", view(p.x), nx);
  if (p.P.size()) require_matrix("the stream's covariance", view(p.P), nx, nx);
  require_matrix("the stream's estimate", view(p.filtered), nz);
  require_matrix("the stream's prediction", view(p.predicted), nz);
  if (p.samples < 0 || p.samples > (Index{1} << (8 * sizeof(Index) - 2)))
    refuse("the stream's position is ", p.samples);
  s.belief.reset(p.x, p.P);
  s.filtered = p.filtered, s.predicted = p.predicted, s.samples = p.samples;
  return stream;
}

void Stream::save(const std::filesystem::path& path) const { write_atomically(path, to_bytes()); }

Stream Stream::load(const std::filesystem::path& path) { return from_bytes(read_archive(path)); }

}  // namespace psidx
