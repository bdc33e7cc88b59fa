#include "passes/chunk.hpp"

#include <cmath>

#include "base/interrupt.hpp"

namespace psidx {

bool read_samples(const Pass& pass, const Recording& r, Index trial, Index begin, Index end, Out out) {
  const Index ny = pass.ny();
  read_centred({"u", r.u, pass.u_channels, trial, begin, end}, pass.centre.data() + ny,
               {out.data + ny, out.rows, pass.ns() - ny, out.stride});
  return read_centred({"y", r.y, pass.y_channels, trial, begin, end}, pass.centre.data(), out);
}

Chunk::Chunk(const Pass& pass, const Recording& recording)
    : pass_(pass),
      recording_(recording),
      data_(pass.layout.longest, pass.width()),
      states_(pass.layout.longest + 2, pass.state_width()) {}

GapFilter& Chunk::gap_filter() {
  if (!gap_filter_) gap_filter_.emplace(*pass_.filler.model);
  return *gap_filter_;
}

void Chunk::read(Index first, Index last) {
  const Index ns = pass_.ns();
  spans_.clear();
  rows_ = 0, complete_ = true;
  for (Index id = first; id < last; ++id) {
    const Piece& p = pass_.layout.pieces[id];
    auto rows = data_.middleRows(rows_, p.hi - p.lo);
    spans_.push_back({id, rows_, p, read_samples(pass_, recording_, p.trial, p.lo, p.hi, rows)});
    complete_ &= spans_.back().y_complete;
    complete_ &= read_centred({"z", recording_.z, pass_.z_channels, p.trial, p.lo, p.hi},
                              pass_.centre.data() + ns, rows.rightCols(rows.cols() - ns));
    rows_ += rows.rows();
  }
  if (!complete_ && pass_.window > 0) mark_rows();
}

void Chunk::mark_rows() {
  flags_.assign(rows_, kWhole | kTolerated);
  for (const Span& span : spans_) {
    mark_rows(span, 0, pass_.ny(), kWholeY);
    if (!pass_.z_channels.empty()) mark_rows(span, pass_.ns(), size_of(pass_.z_channels), kWholeZ);
  }
}

void Chunk::mark_rows(const Span& span, Index first, Index cols, Flag whole) {
  const Index stop = span.at + span.rows();
  const bool starts = span.piece.lo == 0, ends = span.piece.hi == pass_.layout.lengths[span.piece.trial];
  for (Index row = span.at, dark = row; row <= stop; ++row) {
    const Index missing = row < stop ? data_.row(row).segment(first, cols).array().isNaN().count() : 0;
    if (missing > 0) flags_[row] &= ~whole;
    if (missing == cols) continue;
    // The rows from `dark` to this one have no channel at all.
    if (row - dark >= pass_.window || (starts && dark == span.at) || (ends && row == stop))
      for (Index k = dark; k < row; ++k) flags_[k] &= ~kTolerated;
    dark = row + 1;
  }
}

std::vector<Chunk::Run> Chunk::runs(const Span& span, Index length, unsigned char wanted) const {
  std::vector<Run> found;
  const Index stop = span.at + span.rows();
  for (Index begin = span.at; begin < stop; ++begin) {
    Index end = complete_ ? stop : begin;
    while (end < stop && has(end, wanted)) ++end;
    const Index last = end - length + 1, from = std::max(begin, span.own_begin()),
                to = std::min(last, span.own_end());
    if (from < to) found.push_back({from, to, from == begin, to == last});
    begin = end;
  }
  return found;
}

void Chunk::fill(Mat* covariance) {
  if (!pass_.filler.model) return;
  std::vector<unsigned char> counted;
  for (const Span& span : spans_) {
    if (span.y_complete) continue;
    if (covariance) {
      counted.assign(span.rows(), 0);
      for (Index row = span.own_begin(); row < span.own_end(); ++row)
        counted[row - span.at] = has(row, usable());
    }
    gap_filter().fill(data_.block(span.at, 0, span.rows(), pass_.ns()), pass_.filler.at(span.id, span.piece),
                      covariance, counted.data());
  }
}

void Chunk::run_track(const Track& track, bool reversed, Index column, bool adjoints) {
  const Index nx = track.model->nx;
  std::vector<Ends> ends;
  std::vector<Stretch> stretches;
  ends.reserve(spans_.size());
  for (const Span& span : spans_) {
    const Ends& e = ends.emplace_back(track.at(span.id, span.piece));
    stretches.push_back({span.at, span.rows(), &e.x, &e.r});
  }
  const In inputs = data_.topLeftCorner(rows_, pass_.ns());
  auto x = states_.block(1, column, rows_, nx);
  run_states(*track.model, reversed, inputs, stretches, x);
  if (adjoints)
    run_adjoints(*track.model, reversed, inputs, stretches, x, states_.block(1, column + nx, rows_, nx));
}

void Chunk::run_tracks() {
  if (pass_.forward.model) run_track(pass_.forward, false, 0, pass_.adjoints);
  if (pass_.backward.model) run_track(pass_.backward, true, states_.cols() / 2, pass_.adjoints);
}

void Chunk::run() {
  if (pass_.steps > 0)
    run_causal();
  else
    fill(), run_tracks();
}

void Chunk::run_causal() {
  const Recursion& model = *pass_.filler.model;
  // What this gives for a span with gaps is NaN, stays within that span, and is replaced.
  run_track(pass_.filler, false, 0, false);
  for (const Span& span : spans_) {
    auto x = states_.middleRows(1 + span.at, span.rows());
    auto inputs = data_.middleRows(span.at, span.rows());
    if (const Ends ends = pass_.filler.at(span.id, span.piece); !span.y_complete || ends.P.size())
      gap_filter().filter(inputs, ends, pass_.update, x);
    // Each round looks one sample further ahead. The rows it leaves stale are the piece's edge, or at a
    // trial's start are right already.
    for (Index round = 1; round < std::min(pass_.steps, span.rows()); ++round) {
      checkpoint();
      const Index count = span.rows() - round;
      Mat next = mul(x.middleRows(round - 1, count), model.A.transpose());
      add_product(next, inputs.block(round - 1, model.ny, count, model.B.cols()), model.B.transpose());
      x.bottomRows(count) = next;
    }
  }
}

void Chunk::add_readout(Out out, double sign) const {
  const Readout& r = pass_.readout;
  add_product(out, states_.middleRows(1, rows_), r.on_states, sign);
  if (r.on_samples.size()) add_product(out, data_.topLeftCorner(rows_, pass_.ns()), r.on_samples, sign);
}

void Chunk::settle() {
  if (pass_.weights.size()) data_.topRows(rows_).array().rowwise() *= pass_.weights.transpose().array();
  if (complete_) return;
  for (double* value = data_.data(); value < data_.data() + rows_ * data_.cols(); ++value)
    if (std::isnan(*value)) *value = 0;
}

}  // namespace psidx
