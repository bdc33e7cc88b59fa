// What all kinds of pass share: which samples they read, and which of those count.
#pragma once

#include "passes/layout.hpp"

namespace psidx {

struct Reading {
  Layout layout;
  Indices y_channels, u_channels, z_channels;  // a chunk's columns, in this order
  Vec centre;                                  // by column; subtracted as the samples are read

  Index window = 0;  // samples in a window; 0 where there are no windows
  /// Whether rows with some values missing are usable. Rows with no y or no z still are not, if that lasts
  /// for a window's length; nor are those with no y up to an end of the trial, as in trials padded to one
  /// length.
  bool use_holes = false;
  /// By column, or empty. Holes that are left at zero are made up for by multiplying the rest by this.
  Vec weights;

  [[nodiscard]] Index ny() const { return size_of(y_channels); }
  [[nodiscard]] Index nu() const { return size_of(u_channels); }
  [[nodiscard]] Index nz() const { return size_of(z_channels); }
  [[nodiscard]] Index ns() const { return ny() + nu(); }
  [[nodiscard]] Index width() const { return ns() + nz(); }
  /// Where the columns of y and u are among those that a model reads: y's channels in use, and all of u.
  [[nodiscard]] Indices sample_columns() const {
    Indices columns = range(0, ny());
    for (Index channel : u_channels) columns.push_back(ny() + channel);
    return columns;
  }
};

/// The same reading of other trials.
[[nodiscard]] inline Reading over(Reading reading, Slices trials) {
  reading.layout = Layout(std::move(trials), reading.layout.rows, reading.layout.halo);
  return reading;
}

}  // namespace psidx
