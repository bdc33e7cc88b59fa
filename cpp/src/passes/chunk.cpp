#include "passes/chunk.hpp"

#include <algorithm>
#include <cmath>
#include <tuple>

#include "kernels/kernels.hpp"

namespace psidx {

bool read_samples(const Reading& reading, const Recording& r, const Slice& rows, Out out) {
  const Index ny = reading.ny();
  read_centred({"u", r.u, reading.u_channels, rows}, reading.centre.data() + ny,
               {out.data + ny, out.rows, reading.nu(), out.stride});
  return read_centred({"y", r.y, reading.y_channels, rows}, reading.centre.data(), out);
}

Chunk::Chunk(const Reading& reading, const Recording& recording)
    : reading_(reading), recording_(recording), data_(reading.layout.longest, reading.width()) {}

bool Chunk::reads_like(const Reading& other) const {
  const auto rule = [](const Reading& r) {
    return std::tie(r.y_channels, r.u_channels, r.z_channels, r.window, r.use_holes);
  };
  const auto same = [](const Vec& a, const Vec& b) { return a.size() == b.size() && a == b; };
  return rule(reading_) == rule(other) && same(reading_.centre, other.centre) &&
         same(reading_.weights, other.weights);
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
        read_centred({"z", recording_.z, reading_.z_channels, rows}, reading_.centre.data() + reading_.ns(),
                     out.rightCols(reading_.nz()));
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
  std::vector<unsigned char> holed(span.rows());
  kernels::active().find_nans(&data_(span.at, first), data_.cols(), span.rows(), cols, holed.data());
  const auto flags = flags_.begin() + span.at;
  std::transform(holed.begin(), holed.end(), flags, flags,
                 [whole](Flags hole, Flags f) { return Flags(f & ~(whole * hole)); });
  Index gap = span.at;  // the rows from here to `row` have no channel at all
  for (Index row = span.at; row <= stop; ++row) {
    if (row < stop && std::isnan(data_(row, first)) &&
        data_.row(row).segment(first, cols).array().isNaN().all())
      continue;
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

void Chunk::zero_holes() {
  if (reading_.weights.size()) samples().array().rowwise() *= reading_.weights.transpose().array();
  if (complete_) return;
  kernels::active().zero_nans(data_.data(), rows_ * data_.cols());
}

}  // namespace psidx
