#include "passes/states.hpp"

#include "base/interrupt.hpp"

namespace psidx {

ChunkStates::ChunkStates(const Recursions& recursions, const Reading& reading, Chunk& chunk)
    : recursions_(recursions), chunk_(chunk), states_(reading.layout.longest + 2, recursions.state_width()) {}

void ChunkStates::run(Mat* covariance) {
  const Recursions& r = recursions_;
  if (r.given != Given::all) return run_causal(covariance);
  fill();
  if (r.forward) run_steady(r.forward, Direction::forward, 0);
  if (r.backward) run_steady(r.backward, Direction::backward, (r.adjoints ? 2 : 1) * r.forward.nx());
}

void ChunkStates::fill() {
  const Track& filler = recursions_.filler;
  for (const Chunk::Span& span : chunk_.spans()) {
    if (span.y_complete || !filler) continue;
    if (!smoother_) smoother_.emplace(*filler.predictor);
    smoother_->fill(chunk_.y_and_u().middleRows(span.at, span.rows()),
                    filler.boundary_of(span.id, span.piece));
  }
}

void ChunkStates::run_steady(const Track& track, Direction direction, Index column) {
  std::vector<Boundary> boundaries;
  std::vector<Stretch> stretches;
  boundaries.reserve(chunk_.spans().size());
  for (const Chunk::Span& span : chunk_.spans()) {
    boundaries.push_back(track.boundary_of(span.id, span.piece));
    stretches.push_back({span.at, span.rows(), &boundaries.back().x});
  }
  const Index nx = track.nx();
  auto x = states().middleCols(column, nx);
  predict_states(*track.predictor, direction, chunk_.y_and_u(), stretches, x);
  if (!recursions_.adjoints) return;
  for (std::size_t k = 0; k < stretches.size(); ++k) stretches[k].start = &boundaries[k].r;
  sweep_adjoints(*track.predictor, direction, chunk_.y_and_u(), stretches, x,
                 states().middleCols(column + nx, nx));
}

void ChunkStates::run_causal(Mat* covariance) {
  const Track& track = recursions_.filler;
  // The fast loop runs on every span. What it gives for one with gaps stays within that span, and is
  // replaced.
  run_steady(track, Direction::forward, 0);
  for (const Chunk::Span& span : chunk_.spans()) {
    const Boundary boundary = track.boundary_of(span.id, span.piece);
    if (!span.y_complete || boundary.P.size()) {
      if (!filter_) filter_.emplace(*track.predictor);
      std::vector<unsigned char> counted(covariance ? span.rows() : 0);
      for (Index row = span.own_begin(); covariance && row < span.own_end(); ++row)
        counted[row - span.at] = chunk_.has(row, chunk_.usable());
      filter_->run(chunk_.y_and_u().middleRows(span.at, span.rows()), boundary,
                   recursions_.given == Given::present, states().middleRows(span.at, span.rows()), covariance,
                   counted.data());
    }
    look_ahead(span);
  }
}

/// x[k+1|k-j] = A x[k|k-j] + B u[k], for one more step j in each round. The rows that a round cannot reach
/// are in the piece's halo or, at a trial's start, are right already.
void ChunkStates::look_ahead(const Chunk::Span& span) {
  const System& s = recursions_.filler.predictor->system;
  auto x = states().middleRows(span.at, span.rows());
  const auto u = chunk_.y_and_u().block(span.at, s.ny(), span.rows(), s.nu());
  for (Index round = 1; round < std::min(recursions_.steps, span.rows()); ++round) {
    checkpoint();
    const Index count = span.rows() - round;
    Mat next = mul(x.middleRows(round - 1, count), s.A.transpose());
    add_product(next, u.middleRows(round - 1, count), s.B.transpose());
    x.bottomRows(count) = next;
  }
}

void ChunkStates::add_readout(const Readout& readout, Out out, double sign) {
  add_product(out, states(), readout.on_states, sign);
  if (readout.on_samples.size()) add_product(out, chunk_.y_and_u(), readout.on_samples, sign);
}

}  // namespace psidx
