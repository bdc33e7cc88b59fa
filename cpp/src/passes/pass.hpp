// A pass maps each chunk of a recording to a summary, and summaries merge. Both are plain data that can be
// sent to another process, so threads, clusters and cross-validation differ only in who runs which chunks.
#pragma once

#include <map>
#include <memory>

#include "passes/layout.hpp"
#include "steps/gaps.hpp"
#include "steps/moments.hpp"

namespace psidx {

/// A recursion that runs through whole trials, with its values at the ends of each piece.
struct Track {
  std::shared_ptr<const Recursion> model;  // null if there is no such track
  Mat x0;                                  // no rows, one, or one for each trial
  bool surveyed = false;
  std::map<Index, Ends> ends;  // by piece, for the trials that are surveyed

  [[nodiscard]] bool open_start() const { return model && model->P0.size() > 0 && x0.rows() == 0; }
  [[nodiscard]] Ends at(Index id, const Piece& piece) const;
};

/// samples * on_samples + states * on_states + constant.
struct Readout {
  Mat on_samples;  // empty if it is zero
  Mat on_states;
  Vec constant;
};

/// The filter's estimate of z less its mean, from matrices for the channels in use.
[[nodiscard]] Readout filter_readout(In Cz, In Dz, In CzKf, In Cy, In Dy);

struct Pass {
  enum class Kind {
    statistics,  // each channel's mean, spread and range
    coverage,    // the windows that gaps leave
    moments,     // lagged sums of [y, u, z], with z less the readout if there is one
    triangle,    // QR of the windows
    regression,  // sums of [states, y, u, z, later u and z, 1]
    estimates,   // the readout, to a sink
  };

  Kind kind = Kind::statistics;
  Layout layout;
  Indices y_channels, u_channels, z_channels;  // a chunk's columns, in this order
  Vec centre;

  Index window = 0;
  /// Rows with holes are used too, unless all of y or of z is missing there for a window's length, or
  /// up to an end of the trial, as in trials padded to one length.
  bool tolerant = false;
  Vec weights;              // by column: what holes left at zero cost a channel is made up by this factor
  bool whole_z = true;      // regression: only rows with all of z
  Index first = 0;          // moments: see Moments
  bool covariance = false;  // moments: add the filled cells' conditional covariance
  Indices columns;          // triangle: the entries of a window to factor, in order
  Index pivots = 0;         // triangle: rows of the factor
  bool triangular = false;  // regression: by QR
  bool sample_gram = true;  // regression: false if the Gram matrix of [y, u, z] is known already
  Index leads = 0;          // regression: later samples

  /// `filler` carries y across its gaps. The other two then see complete data, and give the states
  /// [x, lambda, backward x, backward lambda]; without `adjoints`, x alone. An open start is
  /// estimated from the whole trial, unless `steps` is set.
  Track filler, forward, backward;
  bool adjoints = false;
  Readout readout;
  Index steps = 0;      // if positive, the states are the filler's x(k | k - steps)
  bool update = false;  // or its expectation of x(k | k - 1) given y up to k

  [[nodiscard]] Index ny() const { return size_of(y_channels); }
  [[nodiscard]] Index ns() const { return ny() + size_of(u_channels); }
  [[nodiscard]] Index width() const { return ns() + size_of(z_channels); }
  [[nodiscard]] Index state_width() const;

  /// Whether even a trial in one piece must be surveyed.
  [[nodiscard]] bool estimates_starts() const { return forward.open_start() || backward.open_start(); }
  /// Until it is ready, running a pass surveys its tracks instead; give the result to absorb(). Two rounds
  /// are always enough.
  [[nodiscard]] bool ready() const;
};

/// By column. `squares` is about the mean.
struct Statistics {
  Vec count, mean, squares, least, greatest;
  Vec single;  // 1 where stored as float32

  void merge(const Statistics& other);
};

/// A stretch of a trial as an element. On complete data only b and eta are set: the rest follows from its
/// length.
struct Segment {
  Index piece = 0, part = 0;  // part 0 is shared with the piece before; part 1 is in no other piece
  bool backward = false;
  Element element;
};

/// Each kind of pass sets its own members.
struct Summary {
  Statistics statistics;
  Vec tallies;  // coverage: see Tally
  Moments moments;
  Mat products;  // regression: the upper triangle of a Gram matrix. moments: the filled cells' covariance
  Mat factor;    // triangle, and regression by QR
  std::vector<Segment> segments;

  void merge(Summary&& other);
};

/// Entries of Summary::tallies. From `kPresent` on come each column's values in the tolerated rows.
enum Tally : Index { kWholeWindows, kToleratedWindows, kToleratedRows, kRowsWithZ, kPresent };

/// Scans a survey's segments, which gives the ends of every piece.
void absorb(Pass& pass, const Summary& survey);

void records(Archive& archive, Pass& pass);
void records(Archive& archive, Summary& summary);

}  // namespace psidx
