#include "passes/states.hpp"

#include <algorithm>
#include <climits>
#include <cmath>

namespace psidx {

bool ImputedValues::impute(const Place& piece, Out samples, const std::function<bool()>& smooth) {
  std::unique_lock lock(mutex_);
  const auto found = kept_.find(piece);
  const std::vector<Hole>* kept = found == kept_.end() ? nullptr : &found->second;
  const bool keeps = room_ > 0 && samples.rows <= INT_MAX;
  lock.unlock();
  if (kept) {
    for (const Hole& hole : *kept) samples.row(hole.row)[hole.column] = hole.value;
    return false;
  }

  std::vector<Hole> holes;
  for (int row = 0; keeps && row < samples.rows; ++row)
    for (int column = 0; column < samples.cols; ++column)
      if (std::isnan(samples.row(row)[column])) holes.push_back({row, column, 0});
  const bool smoothed = smooth();
  if (!keeps) return smoothed;
  for (Hole& hole : holes) hole.value = samples.row(hole.row)[hole.column];
  holes.shrink_to_fit();
  lock.lock();
  room_ -= size_of(holes) + 8;  // with the map's own entry
  kept_.emplace(piece, std::move(holes));
  return smoothed;
}

Boundary Trajectory::start_of(Index slice) const {
  Boundary start;
  if (x0.rows() > 0) start.x = x0.row(x0.rows() > 1 ? slice : 0);
  if (estimates_initial_state()) start.P = predictor->P0;
  start.U = U0;
  return start;
}

Boundary Trajectory::boundary_of(const Layout& layout, Index piece) const {
  const auto found = boundaries.find(layout.place(piece));
  return found != boundaries.end() ? found->second : start_of(layout.pieces[piece].slice);
}

Recursions Recursions::causal(Trajectory trajectory, Given given, Index steps) {
  Recursions out;
  out.given = given;
  out.imputation = std::move(trajectory);
  out.steps = steps;
  return out;
}

Index Recursions::state_width() const {
  if (given != Given::all) return imputation.nx();
  return width_of(forward) + width_of(backward);
}

Index Recursions::memory() const {
  Index longest = 0;
  for (const Trajectory* trajectory : {&imputation, &forward, &backward})
    if (*trajectory) longest = std::max(longest, trajectory->predictor->memory);
  return longest;
}

bool Recursions::needs_adjoint(const Trajectory& trajectory) const {
  return given == Given::all &&
         (&trajectory == &imputation || adjoints || adjoints_later || estimates_initial_states());
}

bool Recursions::awaits_scan(const Trajectory& trajectory, const Layout& layout) const {
  for (Index id = 0; trajectory && id < size_of(layout.pieces); ++id) {
    if (!needs_boundary(layout, layout.pieces[id])) continue;
    const auto found = trajectory.boundaries.find(layout.place(id));
    if (found == trajectory.boundaries.end() || (needs_adjoint(trajectory) && !found->second.smoothed))
      return true;
  }
  return false;
}

Index Recursions::scans_needed(const Layout& layout) const {
  return Index(awaits_scan(imputation, layout)) +
         Index(awaits_scan(forward, layout) || awaits_scan(backward, layout));
}

ChunkStates::ChunkStates(const Recursions& recursions, const Reading& reading, Chunk& chunk)
    : recursions_(recursions),
      layout_(reading.layout),
      chunk_(chunk),
      states_(allocated(layout_.longest + 2, recursions.state_width())) {
  if (recursions.steps > 1)
    ahead_ = power(recursions.imputation.predictor->system.A.transpose(), recursions.steps - 1);
}

void ChunkStates::run(Mat* covariance) {
  const Recursions& r = recursions_;
  if (r.given == Given::all) return run_imputed(impute(true));
  for (const auto& [begin, end, steady] : run_causal(covariance))
    steady->update(Out(chunk_.y_and_u()).slice(begin, end), Out(states()).slice(begin, end),
                   r.given == Given::present);
  for (const Chunk::Span& span : chunk_.spans()) look_ahead(span);
}

void ChunkStates::run_imputed(bool has_forward_states) {
  const Recursions& r = recursions_;
  if (!has_forward_states && r.forward) run_steady(r.forward, Direction::forward, 0);
  if (r.backward) run_steady(r.backward, Direction::backward, r.width_of(r.forward));
}

GapSmoother& ChunkStates::smoother() {
  return smoother_ ? *smoother_ : smoother_.emplace(*recursions_.imputation.predictor);
}

Readout ChunkStates::first_part(const Readout& readout) const {
  return {readout.on_samples, readout.on_states.topRows(recursions_.width_of(recursions_.first())), {}};
}

bool ChunkStates::blocks_pay(const Readout& readout) {
  const Recursions& r = recursions_;
  const auto add = [&](const Trajectory& trajectory, Direction direction, const Readout& part) {
    blocked_.emplace_back(BlockLoop(*trajectory.predictor, r.adjoints, part), direction, layout_.samples,
                          layout_.samples / size_of(layout_.pieces));
  };
  if (blocked_.empty()) {
    add(r.first(), Direction::forward, first_part(readout));
    if (r.backward)
      add(r.backward, Direction::backward, {{}, readout.on_states.bottomRows(r.width_of(r.backward)), {}});
  }
  return blocked_[0].block_length() >= 4;
}

void ChunkStates::estimate_by_blocks(Out out, bool with_forward) {
  const Recursions& r = recursions_;
  for (const Chunk::Span& span : chunk_.spans()) {
    const auto samples = chunk_.y_and_u().middleRows(span.at, span.rows());
    const Out own = out.slice(span.at, span.at + span.rows());
    Boundary boundary = r.first().boundary_of(layout_, span.id);
    const Vec last_x = with_forward ? blocked_[0](samples, boundary.x, boundary.r, own).b : boundary.last_x;
    if (!r.backward) continue;
    boundary = r.backward.boundary_of(layout_, span.id);
    if (r.backward_start.size() && boundary.x.size() == 0)
      boundary.x = r.start_of_backward(last_x, samples.row(span.rows() - 1));
    blocked_[1](samples, boundary.x, boundary.r, own);
  }
}

bool ChunkStates::estimate_settled(const Readout& readout, Out out) {
  const Recursions& r = recursions_;
  const std::vector<Chunk::Span>& spans = chunk_.spans();
  const bool smooths = r.given == Given::all;
  if (r.steps > 1 || spans.size() > 1 || spans[0].y_complete || (smooths && !imputes_for_itself()))
    return false;
  if (!blocks_pay(readout) ||
      !smoother().run_settled(chunk_.y_and_u(), r.imputation.boundary_of(layout_, spans[0].id), r.given,
                              first_part(readout), layout_.samples, out))
    return false;
  if (smooths) estimate_by_blocks(out, false);
  return true;
}

bool ChunkStates::is_steady(const Chunk::Span& span) const {
  return span.y_complete && recursions_.imputation.boundary_of(layout_, span.id).P.size() == 0;
}

void ChunkStates::estimate(const Readout& readout, Out out) {
  Index done = 0;
  const auto steady_span = [&](const Chunk::Span& span) { return is_steady(span); };
  if (estimate_settled(readout, out)) return;
  if (recursions_.given == Given::all) {
    const bool has_forward_states = impute(true);
    if (!has_forward_states && blocks_pay(readout)) return estimate_by_blocks(out);
    run_imputed(has_forward_states);
  } else if (recursions_.steps > 1) {
    run();
  } else if (std::all_of(chunk_.spans().begin(), chunk_.spans().end(), steady_span) && blocks_pay(readout)) {
    return estimate_by_blocks(out);
  } else {
    for (const auto& [begin, end, steady] : run_causal(nullptr)) {
      add_readout(readout, out.slice(0, begin), 1, done);
      add_readout(steady->before_update(readout, recursions_.given == Given::present), out.slice(0, end), 1,
                  begin);
      done = end;
    }
  }
  add_readout(readout, out, 1, done);
}

bool ChunkStates::imputes_for_itself() const {
  return recursions_.adjoints && recursions_.forward.predictor == recursions_.imputation.predictor;
}

bool ChunkStates::impute(bool with_states) {
  const Trajectory& imputation = recursions_.imputation;
  if (!imputation) return false;
  const Index nx = imputation.nx();
  const bool in_place = with_states && imputes_for_itself();
  bool all_smoothed = true;
  // The last span first, since a sweep spoils lambda in the row before its span.
  for (auto span = chunk_.spans().rbegin(); span != chunk_.spans().rend(); ++span) {
    all_smoothed &= !span->y_complete;
    if (span->y_complete) continue;
    const Out samples = chunk_.y_and_u().middleRows(span->at, span->rows());
    const auto smooth = [&] {
      const Boundary boundary = imputation.boundary_of(layout_, span->id);
      if (!in_place) {
        smoother().impute(samples, boundary);
        return false;
      }
      auto rows = states_.middleRows(1 + span->at, span->rows() + 1);
      const Vec next = rows.row(span->rows()).head(nx);  // and x in the row after it
      const bool every_row = smoother().impute(samples, boundary, rows.topLeftCorner(span->rows(), nx),
                                               rows.block(0, nx, span->rows(), nx));
      rows.row(span->rows()).head(nx) = next;
      return every_row;
    };
    if (imputation.imputed)
      all_smoothed &= imputation.imputed->impute(layout_.place(span->id), samples, smooth);
    else
      all_smoothed &= smooth();
  }
  return in_place && all_smoothed;
}

void ChunkStates::run_steady(const Trajectory& trajectory, Direction direction, Index column) {
  std::vector<Boundary> boundaries;
  std::vector<Stretch> stretches;
  boundaries.reserve(chunk_.spans().size());
  for (const Chunk::Span& span : chunk_.spans()) {
    Boundary& boundary = boundaries.emplace_back(trajectory.boundary_of(layout_, span.id));
    if (direction == Direction::backward && recursions_.backward_start.size() && boundary.x.size() == 0) {
      const Predictor& p = *recursions_.forward.predictor;
      const Index last = span.at + span.rows() - 1;
      const Vec sample = chunk_.y_and_u().row(last);
      boundary.x = recursions_.start_of_backward(
          apply(p.F, states().row(last).head(p.nx)) + apply(p.input_matrix.transpose(), sample), sample);
    }
    stretches.push_back({span.at, span.rows(), &boundaries.back().x});
  }
  const Index nx = trajectory.nx();
  auto x = states().middleCols(column, nx);
  predict_states(*trajectory.predictor, direction, chunk_.y_and_u(), stretches, x);
  if (!recursions_.adjoints) return;
  for (std::size_t k = 0; k < stretches.size(); ++k) stretches[k].start = &boundaries[k].r;
  sweep_adjoints(*trajectory.predictor, direction, chunk_.y_and_u(), stretches, x,
                 states().middleCols(column + nx, nx));
}

std::vector<SteadyRows> ChunkStates::run_causal(Mat* covariance) {
  const Trajectory& trajectory = recursions_.imputation;

  // The fast loop runs on every span. What it gives for one with gaps stays within that span, and is
  // replaced.
  if (std::any_of(chunk_.spans().begin(), chunk_.spans().end(),
                  [&](const Chunk::Span& span) { return is_steady(span); }))
    run_steady(trajectory, Direction::forward, 0);
  std::vector<SteadyRows> stretches;
  for (const Chunk::Span& span : chunk_.spans()) {
    if (is_steady(span)) continue;
    GapFilter& filter = smoother().filter;
    const auto add_covariance = [&](Index begin, Index end, const Element*) {
      Index usable = 0;
      for (Index row = std::max(span.at + begin, span.own_begin());
           row < std::min(span.at + end, span.own_end()); ++row)
        usable += chunk_.has(row, chunk_.usable());
      filter.sample.add_covariance(*covariance, double(usable));
    };
    const Vec next = states_.row(1 + span.at + span.rows());  // the filter takes this as its spare row
    for (const auto& [begin, end, steady] : filter.impute(
             chunk_.y_and_u().middleRows(span.at, span.rows()), trajectory.boundary_of(layout_, span.id),
             recursions_.given == Given::present, states().middleRows(span.at, span.rows()),
             covariance ? std::function(add_covariance) : nullptr))
      stretches.push_back({span.at + begin, span.at + end, steady});
    states_.row(1 + span.at + span.rows()) = next;
  }
  return stretches;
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
  const System& s = recursions_.imputation.predictor->system;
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

void ChunkStates::add_readout(const Readout& readout, Out out, double sign, Index begin) {
  const Index end = out.rows;
  add_product(out.slice(begin, end), states().middleRows(begin, end - begin), readout.on_states, sign);
  const Mat& on = readout.on_samples;
  Index first = 0;  // a prediction reads u alone
  while (first < on.rows() && on.row(first).isZero(0)) ++first;
  add_product(out.slice(begin, end), chunk_.y_and_u().block(begin, first, end - begin, on.rows() - first),
              on.bottomRows(on.rows() - first), sign);
}

}  // namespace psidx
