#include "passes/states.hpp"

#include <algorithm>

#include "passes/filled_holes.hpp"

namespace psidx {

ChunkStates::ChunkStates(const Recursions& recursions, const Reading& reading, Chunk& chunk)
    : recursions_(recursions),
      layout_(reading.layout),
      chunk_(chunk),
      states_(layout_.longest + 2, recursions.state_width()) {
  if (recursions.steps > 1)
    ahead_ = power(recursions.filler.predictor->system.A.transpose(), recursions.steps - 1);
}

void ChunkStates::run(Mat* covariance) {
  const Recursions& r = recursions_;
  if (r.given == Given::all) {
    if (!fill() && r.forward) run_steady(r.forward, Direction::forward, 0);
    if (r.backward) run_steady(r.backward, Direction::backward, (r.adjoints ? 2 : 1) * r.forward.nx());
    return;
  }
  for (const auto& [begin, end, pattern] : run_causal(covariance))
    pattern->update(Out(chunk_.y_and_u()).slice(begin, end), Out(states()).slice(begin, end),
                    r.given == Given::present);
  for (const Chunk::Span& span : chunk_.spans()) look_ahead(span);
}

void ChunkStates::estimate(const Readout& readout, Out out) {
  Index done = 0;
  if (recursions_.given == Given::all || recursions_.steps > 1) {
    run();
  } else {
    for (const auto& [begin, end, pattern] : run_causal(nullptr)) {
      add_readout(readout, out, 1, done, begin);
      add_readout(pattern->before_update(readout, recursions_.given == Given::present), out, 1, begin, end);
      done = end;
    }
  }
  add_readout(readout, out, 1, done, chunk_.rows());
}

bool ChunkStates::fill() {
  const Track& filler = recursions_.filler;
  if (!filler) return false;
  const Index nx = filler.nx();
  const bool in_place = recursions_.adjoints && recursions_.forward.predictor == filler.predictor;
  bool all_smoothed = true;
  // The last span first, since a sweep spoils lambda in the row before its span.
  for (auto span = chunk_.spans().rbegin(); span != chunk_.spans().rend(); ++span) {
    all_smoothed &= !span->y_complete;
    if (span->y_complete) continue;
    const Out samples = chunk_.y_and_u().middleRows(span->at, span->rows());
    const auto smooth = [&] {
      if (!smoother_) smoother_.emplace(*filler.predictor);
      if (!in_place) smoothed_.resize(states_.rows(), 2 * nx);
      auto rows = (in_place ? states_ : smoothed_).middleRows(1 + span->at, span->rows() + 1);
      const Vec next = rows.row(span->rows()).head(nx);  // and x in the row after it
      smoother_->fill(samples, filler.boundary_of(span->id, span->piece),
                      rows.topLeftCorner(span->rows(), nx), rows.block(0, nx, span->rows(), nx));
      rows.row(span->rows()).head(nx) = next;
    };
    if (filler.filled)
      all_smoothed &= filler.filled->fill(span->piece, layout_.slices[span->piece.slice], samples, smooth);
    else
      smooth();
  }
  return in_place && all_smoothed;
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

std::vector<LastingRows> ChunkStates::run_causal(Mat* covariance) {
  const Track& track = recursions_.filler;
  const auto is_steady = [&](const Chunk::Span& span) {
    return span.y_complete && track.boundary_of(span.id, span.piece).P.size() == 0;
  };
  // The fast loop runs on every span. What it gives for one with gaps stays within that span, and is
  // replaced.
  if (std::any_of(chunk_.spans().begin(), chunk_.spans().end(), is_steady))
    run_steady(track, Direction::forward, 0);
  std::vector<LastingRows> lasting;
  for (const Chunk::Span& span : chunk_.spans()) {
    if (is_steady(span)) continue;
    if (!filter_) filter_.emplace(*track.predictor);
    std::vector<unsigned char> counted(covariance ? span.rows() : 0);
    for (Index row = span.own_begin(); covariance && row < span.own_end(); ++row)
      counted[row - span.at] = chunk_.has(row, chunk_.usable());
    const Vec next = states_.row(1 + span.at + span.rows());  // the filter takes this as its spare row
    for (const auto& [begin, end, pattern] :
         filter_->run(chunk_.y_and_u().middleRows(span.at, span.rows()),
                      track.boundary_of(span.id, span.piece), recursions_.given == Given::present,
                      states().middleRows(span.at, span.rows()), covariance, counted.data()))
      lasting.push_back({span.at + begin, span.at + end, pattern});
    states_.row(1 + span.at + span.rows()) = next;
  }
  return lasting;
}

/// With n = steps - 1, and w any solution of w[k+1] = A w[k] + B u[k]:
///
///   x[k|k-steps] = w[k] + A^n (x[k-n|k-steps] - w[k-n])
///
/// An unstable A would blow w up, so there are two, which in turn start again every 2 n rows. The first n
/// rows are in the piece's halo or, at a trial's start, follow from the state there.
void ChunkStates::look_ahead(const Chunk::Span& span) {
  const Index n = recursions_.steps - 1;
  if (n == 0) return;
  const System& s = recursions_.filler.predictor->system;
  const Index rows = span.rows();
  auto x = states().middleRows(span.at, rows);
  const auto u = chunk_.y_and_u().block(span.at, s.ny(), rows, s.nu());
  const Vec start = x.row(0);
  const Index later = std::max<Index>(0, rows - n);
  Mat ahead = mul(x.topRows(later), ahead_);
  for (Index turn = 0; turn < (s.nu() > 0 ? 2 : 1); ++turn) {
    const Index length = s.nu() > 0 ? rows : rows - later;  // without inputs, w can be zero from row n on
    std::vector<Stretch> stretches;
    for (Index at = turn * n; at < length; at += 2 * n)
      stretches.push_back({at, std::min(2 * n, length - at), at == 0 ? &start : nullptr});
    Mat w = Mat::Zero(length + 1, s.nx());
    assign_product(w.bottomRows(length), u.topRows(length), s.B.transpose());
    run_recursion(s.A.transpose(), 2 * n, Direction::forward, stretches, w);
    if (turn == 0) x.topRows(rows - later) = w.topRows(rows - later);
    for (const Stretch& stretch : stretches) {
      const Index count = std::max<Index>(0, stretch.rows - n);
      if (count == 0) continue;
      ahead.middleRows(stretch.at, count) += w.middleRows(stretch.at + n, count);
      add_product(ahead.middleRows(stretch.at, count), w.middleRows(stretch.at, count), ahead_, -1);
    }
  }
  x.bottomRows(later) = ahead;
}

void ChunkStates::add_readout(const Readout& readout, Out out, double sign) {
  add_readout(readout, out, sign, 0, chunk_.rows());
}

void ChunkStates::add_readout(const Readout& readout, Out out, double sign, Index begin, Index end) {
  add_product(out.slice(begin, end), states().middleRows(begin, end - begin), readout.on_states, sign);
  if (readout.on_samples.size())
    add_product(out.slice(begin, end), chunk_.y_and_u().middleRows(begin, end - begin), readout.on_samples,
                sign);
}

}  // namespace psidx
