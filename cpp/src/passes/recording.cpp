#include "passes/recording.hpp"

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>

#include "base/errors.hpp"

namespace psidx {
namespace {

constexpr Index kDouble = sizeof(double);

template <class T>
double value_at(const char* at) {
  T value;
  std::memcpy(&value, at, sizeof value);  // the caller's memory need not be aligned
  return static_cast<double>(value);
}

/// `leading` says that the channels are 0, 1, 2 and so on.
template <class T>
void convert(const char* first, const Block& block, const Indices& channels, bool leading, Out out) {
  constexpr Index kSize = sizeof(T);
  if (leading && block.col_bytes == kSize) {
    for (Index i = 0; i < out.rows; ++i) {
      const char* from = first + i * block.row_bytes;
      double* to = out.data + i * out.stride;
      Index j = 0;
      for (T group[8]; j + 8 <= out.cols; j += 8) {
        std::memcpy(group, from + j * kSize, sizeof group);
        for (int c = 0; c < 8; ++c) to[j + c] = static_cast<double>(group[c]);
      }
      for (; j < out.cols; ++j) to[j] = value_at<T>(from + j * kSize);
    }
    return;
  }
  // In small squares, which suits either memory order.
  for (Index top = 0; top < out.rows; top += 16)
    for (Index j = 0; j < out.cols; ++j) {
      const char* column = first + channels[j] * block.col_bytes;
      for (Index i = top; i < std::min(top + 16, out.rows); ++i)
        out.data[i * out.stride + j] = value_at<T>(column + i * block.row_bytes);
    }
}

auto converter(Dtype dtype) {
  constexpr decltype(&convert<double>) kByDtype[] = {
      convert<double>,       convert<float>,         convert<std::int8_t>,  convert<std::uint8_t>,
      convert<std::int16_t>, convert<std::uint16_t>, convert<std::int32_t>, convert<std::uint32_t>,
      convert<std::int64_t>, convert<std::uint64_t>};
  const auto index = static_cast<std::size_t>(dtype);
  if (index >= std::size(kByDtype)) refuse("a block has an unknown dtype, ", index);
  return kByDtype[index];
}

std::string in_trial(const Signal& s, std::size_t trial) {
  return s.trials.size() > 1 ? text(" in trial ", trial) : "";
}

constexpr double kLargest = std::numeric_limits<double>::max();

/// About this centre, the limits within which the gate leaves the rows as they are. Empty if there are none.
Vec harmless_limits(const Rows& rows, const double* centre) {
  const Index n = size_of(rows.channels);
  Vec limits = Vec::Constant(n, 1e300);  // whose inverse is still a normal number
  const Cleaning* c = rows.cleaning;
  if (!c) return limits;
  if (c->mean_window > 0) return {};
  Index unread = (c->limit.array() < HUGE_VAL).count();
  for (Index k = 0; k < n; ++k) {
    const Index j = rows.channels[k];
    if (c->limit[j] == HUGE_VAL) continue;
    limits[k] = c->limit[j] - std::abs(centre[k] - c->centre[j]);
    --unread;
  }
  return unread == 0 && (limits.array() > 0).all() ? limits : Vec();
}

}  // namespace

Trial::Trial(Index sample_count, Index channel_count, Reader reader)
    : samples(sample_count), channels(channel_count), read(std::move(reader)) {}

Trial::Trial(Index sample_count, Index channel_count, Block block)
    : Trial(sample_count, channel_count, [block](Index begin, Index) {
        return Block{static_cast<const char*>(block.data) + begin * block.row_bytes, block.dtype,
                     block.row_bytes, block.col_bytes, nullptr};  // the trial holds the owner
      }) {}

Trial::Trial(View v)
    : Trial(v.rows, v.cols,
            Block{v.data, Dtype::f64, v.row_stride * kDouble, v.col_stride * kDouble, nullptr}) {}

Trial Trial::slice(Index begin, Index end) const {
  if (begin < 0 || end < begin || end > samples)
    refuse("rows ", begin, " to ", end, " are not within a trial of ", samples, " samples");
  return {end - begin, channels,
          [reader = read, begin](Index from, Index to) { return reader(begin + from, begin + to); }};
}

Slices slices_of(const Signal& s) {
  Slices slices;
  for (Index trial = 0; trial < size_of(s.trials); ++trial)
    slices.push_back({trial, 0, s.trials[trial].samples});
  return slices;
}

Index samples_in(const Slices& slices) {
  Index samples = 0;
  for (const Slice& slice : slices) samples += slice.length();
  return samples;
}

Index longest_of(const Slices& slices) {
  Index longest = 0;
  for (const Slice& slice : slices) longest = std::max(longest, slice.length());
  return longest;
}

Slices part_of(const Slices& slices, Index begin, Index end) {
  Slices part;
  Index offset = 0;
  for (const Slice& s : slices) {
    const Index from = std::max<Index>(begin - offset, 0);
    const Index to = std::min(end - offset, s.length());
    if (from < to) part.push_back({s.trial, s.begin + from, s.begin + to});
    offset += s.length();
  }
  return part;
}

Indices starts_of(const Slices& slices) {
  Indices starts{0};
  for (const Slice& slice : slices) starts.push_back(starts.back() + slice.length());
  return starts;
}

Block block_of(Mat rows) {
  const auto owner = std::make_shared<Mat>(std::move(rows));
  return {owner->data(), Dtype::f64, owner->cols() * kDouble, kDouble, owner};
}

Slices excerpt(const Slices& slices, Index samples, Index stretches) {
  const Index all = samples_in(slices);
  if (all <= samples) return slices;
  Slices parts;
  for (Index k = 0, length = samples / stretches; k < stretches; ++k) {
    const Index first = (2 * k + 1) * all / (2 * stretches) - length / 2;
    for (const Slice& part : part_of(slices, first, first + length)) parts.push_back(part);
  }
  return parts;
}

void require_signal(const char* name, const Signal& s) {
  if (s.trials.empty()) refuse(name, " is empty: it has 0 trials");
  const Index channels = channels_of(s);
  for (std::size_t t = 0; t < s.trials.size(); ++t) {
    const Trial& trial = s.trials[t];
    if (trial.samples < 0 || !trial.read) refuse(name, " has a negative length or no reader", in_trial(s, t));
    if (trial.channels != channels)
      refuse(name, " has ", counted(trial.channels, "channel"), " in trial ", t, " but ", channels,
             " in trial 0; every trial must be (samples, channels) with the same channels",
             trial.samples == s.trials[0].samples ? ". Are the trials transposed?" : "");
  }
  if (const Index samples = samples_in(slices_of(s)); channels < 1 || samples == 0)
    refuse(name, " is empty: it has ", counted(samples, "sample"), " of ", counted(channels, "channel"));
  if (!s.names.empty() && size_of(s.names) != channels)
    refuse(name, " has ", counted(channels, "channel"), " but ", counted(size_of(s.names), "name"));
}

void require_aligned(const char* name, const Signal& s, const char* other_name, const Signal& other) {
  require_signal(name, s);
  if (s.trials.size() != other.trials.size())
    refuse(other_name, " has ", counted(size_of(other.trials), "trial"), " but ", name, " has ",
           s.trials.size(), "; they must be recorded together");
  for (std::size_t t = 0; t < s.trials.size(); ++t) {
    const Trial& a = other.trials[t];
    const Trial& b = s.trials[t];
    if (a.samples == b.samples) continue;
    const bool transposed = a.channels == b.channels || a.channels == b.samples || a.samples == b.channels;
    refuse(other_name, " has ", counted(a.samples, "sample"), " but ", name, " has ", b.samples,
           in_trial(s, t), "; their lengths must be equal. The shapes are (", a.samples, ", ", a.channels,
           ") and (", b.samples, ", ", b.channels, ")",
           transposed && (a.channels > a.samples || b.channels > b.samples)
               ? ": time must be the first axis, so transpose what has channels first"
               : "");
  }
}

void require_recording(const Recording& r) {
  require_signal("y", r.y);
  if (r.has_z()) require_aligned("z", r.z, "y", r.y);
  if (!r.u.trials.empty()) require_aligned("u", r.u, "y", r.y);
}

std::string channel_label(const Signal& s, Index channel) { return channels_named(s.names, {channel}); }

std::string channels_named(const std::vector<std::string>& names, const Indices& channels) {
  std::vector<std::string> labels;
  for (Index c : channels)
    labels.push_back(text(c, !names.empty() && names[c] != text(c) ? " ('" + names[c] + "')" : ""));
  return text(channels.size() == 1 ? "channel " : "channels ", listed(labels));
}

Cleaned read_cleaned(const Rows& rows, bool with_means) {
  const Cleaning& cleaning = *rows.cleaning;
  const Index n = channels_of(rows.signal);
  const Index early = std::min(rows.slice.begin, cleaning.look_back());
  Cleaned out{Mat(rows.slice.length(), n), Mat(with_means ? rows.slice.length() : 0, n), {}, {}};
  Cleaner cleaner(cleaning, n);
  Mat earlier(early, n);
  const auto row = [&](Index at) { return at < 0 ? &earlier(early + at, 0) : &out.values(at, 0); };
  Index done = -early;
  // The cleaner sees only the rows that it may change, and those that it looks back at.
  const auto clean_up_to = [&](Index at) {
    if (at - done > cleaning.look_back()) {
      cleaner.reset();
      done = at - cleaning.look_back();
    }
    for (; done <= at; ++done) {
      for (Index j = 0; j < n && done >= 0 && with_means; ++j)
        out.running_means(done, j) = cleaner.running_mean(j);
      if (cleaner.clean(row(done)) && done >= 0) out.gated.push_back(rows.slice.begin + done);
    }
  };
  out.dtype = for_each_tile(
      {rows.name, rows.signal, range(0, n), {rows.slice.trial, rows.slice.begin - early, rows.slice.end}},
      [&](Index first, View tile) {
        for (Index i = 0, at = first - early; i < tile.rows; ++i, ++at) {
          std::copy_n(tile.data + i * tile.row_stride, n, row(at));
          if (cleaning.may_change(row(at))) clean_up_to(at);
        }
      });
  return out;
}

Dtype for_each_tile(const Rows& rows, const std::function<void(Index, View)>& visit, Indices* gated) {
  if (rows.cleaning) {
    Cleaned cleaned = read_cleaned(rows);
    if (size_of(rows.channels) < cleaned.values.cols())
      cleaned.values = pick_cols(cleaned.values, rows.channels);
    visit(0, view(cleaned.values));
    if (gated) *gated = std::move(cleaned.gated);
    return cleaned.dtype;
  }
  const Index count = rows.slice.length();
  const Index cols = size_of(rows.channels);
  const Block block = rows.signal.trials[rows.slice.trial].read(rows.slice.begin, rows.slice.end);
  if (!block.data) refuse("the reader of ", rows.name, " gave no data for row ", rows.slice.begin);
  constexpr Index kTileValues = 8192;  // 64 kB, which stays in the cache
  const Index tile_rows = std::max<Index>(64, kTileValues / cols);
  const bool leading = rows.channels.back() == cols - 1;  // they are in rising order
  if (block.dtype == Dtype::f64 && leading && (block.col_bytes == kDouble || cols == 1) &&
      block.row_bytes % kDouble == 0 && reinterpret_cast<std::uintptr_t>(block.data) % alignof(double) == 0) {
    const View all(static_cast<const double*>(block.data), count, cols, block.row_bytes / kDouble, 1);
    for (Index first = 0; first < count; first += tile_rows)
      visit(first, all.slice(first, std::min(first + tile_rows, count)));
    return block.dtype;
  }
  Mat tile(std::min(count, tile_rows), cols);
  for (Index first = 0; first < count; first += tile.rows()) {
    auto part = tile.topRows(std::min(tile.rows(), count - first));
    converter(block.dtype)(static_cast<const char*>(block.data) + first * block.row_bytes, block,
                           rows.channels, leading, part);
    visit(first, view(part));
  }
  return block.dtype;
}

void require_finite(const Rows& rows, Index first, View tile, bool complete) {
  const Vec limits = Vec::Constant(tile.cols, kLargest);
  if (!complete &&
      !kernels::active().any_beyond(tile.data, tile.row_stride, tile.rows, tile.cols, limits.data()))
    return;
  for (Index i = 0; i < tile.rows; ++i)
    for (Index j = 0; j < tile.cols; ++j) {
      const double value = tile(i, j);
      if (std::isfinite(value) || (std::isnan(value) && !complete)) continue;
      throw BadSamples(
          text(rows.name, " is ", std::isnan(value) ? "missing" : "infinite", " at row ",
               rows.slice.begin + first + i, ", ", channel_label(rows.signal, rows.channels[j]),
               in_trial(rows.signal, rows.slice.trial),
               complete ? "; inputs must be known at every sample, so fill it in or split the trial there"
                        : "; write NaN there if it was not measured"));
    }
}

bool read_centred(const Rows& rows, const double* centre, Out out) {
  bool complete = true;
  if (rows.channels.empty()) return complete;
  const kernels::Table& kernel = kernels::active();
  // Most rows have no far value, and are checked as they are centred. Others are read again, and cleaned.
  const Vec limits = harmless_limits(rows, centre);
  bool as_they_are = limits.size() > 0;
  Vec scales = limits.cwiseInverse();
  const auto write = [&](Index first, View tile) {
    double* to = out.row(first);
    if (kernel.centre(tile.data, tile.row_stride, centre, scales.data(), to, out.stride, tile.rows,
                      tile.cols))
      return;
    complete = false;
    const bool within =
        as_they_are && !kernel.any_beyond(to, out.stride, tile.rows, tile.cols, limits.data());
    if (!within || rows.name[0] == 'u') require_finite(rows, first, tile, rows.name[0] == 'u');
    as_they_are = within;
  };
  if (as_they_are) for_each_tile({rows.name, rows.signal, rows.channels, rows.slice}, write);
  if (as_they_are) return complete;
  complete = true;
  scales.setZero(size_of(rows.channels));
  for_each_tile(rows, write);
  return complete;
}

}  // namespace psidx
