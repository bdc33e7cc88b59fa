#include "passes/chunk.hpp"

#include <algorithm>
#include <cmath>

namespace psidx {
namespace {

bool same(const Vec& a, const Vec& b) { return a.size() == b.size() && a == b; }

}  // namespace

Layout::Layout(Slices of, Index chunk_rows, Index halo_rows)
    : slices(std::move(of)), rows(std::max(chunk_rows, 4 * halo_rows + 2)), halo(halo_rows) {
  Index held = 0;
  for (Index s = 0; s < size_of(slices); ++s) {
    const Slice& slice = slices[s];
    const Index n = slice.length();
    const Index count = (n + rows - 1) / rows;
    samples += n;
    split |= count > 1;
    for (Index j = 0, begin = slice.begin; j < count; ++j) {
      const Index end = begin + n / count + (j < n % count);
      const Index lo = std::max(slice.begin, begin - halo);
      const Index hi = std::min(slice.end, end + halo);
      if (starts.empty() || held + hi - lo > rows) {
        starts.push_back(size_of(pieces));
        held = 0;
      }
      held += hi - lo;
      longest = std::max(longest, held);
      pieces.push_back({s, slice.trial, begin, end, lo, hi});
      begin = end;
    }
  }
  starts.push_back(size_of(pieces));
}

Slice Layout::segment(Index piece, bool shared) const {
  const Piece& p = pieces[piece];
  const Slice& slice = slices[p.slice];
  const Index shared_end = p.begin > slice.begin ? p.begin + halo : p.begin;
  if (shared) return {p.trial, p.lo, shared_end};
  return {p.trial, shared_end, p.end < slice.end ? p.end - halo : p.end};
}

std::vector<Piece> Layout::extent(Index first, Index last) const {
  if (first < 0 || last < first || last > chunks()) throw std::out_of_range("no such chunks");
  std::vector<Piece> joined;
  for (Index id = starts[first]; id < starts[last]; ++id) {
    const Piece& p = pieces[id];
    if (joined.empty() || joined.back().slice != p.slice) joined.push_back(p);
    joined.back().end = p.end;
    joined.back().hi = p.hi;
  }
  return joined;
}

Place Layout::place(Index piece) const {
  const Piece& p = pieces[piece];
  return {p.trial, slices[p.slice].begin, slices[p.slice].end, p.lo, p.hi};
}

Indices Reading::sample_columns() const {
  Indices columns = range(0, ny());
  for (Index channel : u_channels) columns.push_back(ny() + channel);
  return columns;
}

Reading Reading::of_y_and_u() const {
  return {{}, y_channels, u_channels, {}, centre.head(ns()), 0, false, {}, y_cleaning};
}

Reading Reading::over(Slices trials) const {
  Reading out = *this;
  out.layout = Layout(std::move(trials), layout.rows, layout.halo);
  return out;
}

void Reading::lay_out(Slices trials, const Execution& execution, Index nx, Index halo, Index memory) {
  constexpr Index kSamples = Index{1} << 19;  // 4 MB of samples and states
  constexpr Index kFewestRows = 2048, kMostRows = 16384;
  const Index rows = kSamples / (width() + nx);
  // Halos and scans each add about an eighth.
  const Index chosen =
      std::max({std::clamp(rows, kFewestRows, kMostRows), 16 * halo, 8 * std::min(memory, rows)});
  layout = Layout(std::move(trials), execution.chunk_rows > 0 ? execution.chunk_rows : chosen, halo);
}

bool Reading::has_rules_of(const Reading& other) const {
  const auto rules = [](const Reading& r) {
    return std::tie(r.y_channels, r.u_channels, r.z_channels, r.window, r.use_holes, r.y_cleaning,
                    r.z_cleaning);
  };
  return rules(*this) == rules(other) && same(weights, other.weights);
}

bool read_samples(const Reading& reading, const Recording& r, const Slice& rows, Out out) {
  const Index ny = reading.ny();
  read_centred({"u", r.u, reading.u_channels, rows}, reading.centre.data() + ny,
               out.columns(ny, reading.ns()));
  return read_centred({"y", r.y, reading.y_channels, rows, reading.y_cleaning.get()}, reading.centre.data(),
                      out);
}

Chunk::Chunk(const Reading& reading, const Recording& recording)
    : reading_(reading), recording_(recording), data_(allocated(reading.layout.longest, reading.width())) {}

bool Chunk::reads_like(const Reading& other) const {
  return reading_.has_rules_of(other) && same(reading_.centre, other.centre);
}

void Chunk::read_pieces(Index first, Index last) {
  if (as_read_ && spans_[0].id == first && size_of(spans_) == last - first) return;
  as_read_ = false;
  spans_.clear();
  rows_ = 0;
  complete_ = true;
  for (Index id = first; id < last; ++id) {
    const Piece& piece = reading_.layout.pieces[id];
    const Slice rows{piece.trial, piece.lo, piece.hi};
    auto out = data_.middleRows(rows_, rows.length());
    const bool y_complete = read_samples(reading_, recording_, rows, out);
    const bool z_complete =
        read_centred({"z", recording_.z, reading_.z_channels, rows, reading_.z_cleaning.get()},
                     reading_.centre.data() + reading_.ns(), out.rightCols(reading_.nz()));
    spans_.push_back({id, rows_, piece, y_complete});
    complete_ &= y_complete && z_complete;
    rows_ += rows.length();
  }
  as_read_ = first < last && complete_ && reading_.weights.size() == 0;
  if (complete_ || reading_.window == 0) return;
  flags_.assign(rows_, kWhole | kNoLongGap);
  for (const Span& span : spans_) {
    if (!span.y_complete) flag_rows(span, 0, reading_.ny(), kWholeY);
    if (reading_.nz() > 0) flag_rows(span, reading_.ns(), reading_.nz(), kWholeZ);
  }
}

void Chunk::flag_rows(const Span& span, Index first, Index cols, Flags whole) {
  const Slice& slice = reading_.layout.slices[span.piece.slice];
  const Index stop = span.at + span.rows();
  // Zero times a missing value is NaN.
  const Vec holed = apply(data_.block(span.at, first, span.rows(), cols), Vec::Zero(cols));
  Index gap = span.at;  // the rows from here to `row` have no channel at all
  for (Index row = span.at; row <= stop; ++row) {
    if (row < stop && std::isnan(holed[row - span.at])) {
      flags_[row] &= ~whole;
      if (data_.row(row).segment(first, cols).array().isNaN().all()) continue;
    }
    const bool at_start = gap == span.at && span.piece.lo == slice.begin;
    const bool at_end = row == stop && span.piece.hi == slice.end;
    if (row - gap >= reading_.window || (whole == kWholeY && (at_start || at_end)))
      for (Index k = gap; k < row; ++k) flags_[k] &= ~kNoLongGap;
    gap = row + 1;
  }
}

std::vector<Chunk::Run> Chunk::runs(const Span& span, Index length, Flags wanted) const {
  std::vector<Run> found;
  const Index stop = span.at + span.rows();
  for (Index begin = span.at; begin < stop; ++begin) {
    Index end = complete_ ? stop : begin;
    while (end < stop && has(end, wanted)) ++end;
    const Index starts_end = end - length + 1;
    const Index from = std::max(begin, span.own_begin());
    const Index to = std::min(starts_end, span.own_end());
    if (from < to) found.push_back({from, to, from == begin, to == starts_end});
    begin = end;
  }
  return found;
}

std::vector<Chunk::Run> Chunk::runs(Index length, Flags wanted) const {
  std::vector<Run> all;
  for (const Span& span : spans_)
    for (const Run& run : runs(span, length, wanted)) all.push_back(run);
  return all;
}

void Chunk::zero_holes() {
  if (reading_.weights.size()) samples().array().rowwise() *= reading_.weights.transpose().array();
  if (!complete_) kernels::active().zero_nans(data_.data(), rows_ * data_.cols());
}

}  // namespace psidx
