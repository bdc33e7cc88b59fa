#include "fit/screen.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "base/errors.hpp"
#include "fit/validate.hpp"
#include "steps/dependence.hpp"

namespace psidx {
namespace {

/// One signal's place among all the columns, and its channels still in use.
struct Group {
  const char* name;
  const Signal& signal;
  Index offset;
  Indices& used;
  Vec& mean;
  bool remove_mean;
};

class Screening {
 public:
  Screening(const Recording& r, const FitOptions& o, const Runner& runner)
      : options_(o),
        runner_(runner),
        lengths_(lengths_of(r.y)),
        all_(shape_of(o, r)),
        y_{"y", r.y, 0, out_.pass.y_channels, out_.y_mean, o.remove_y_mean},
        u_{"u", r.u, all_.ny, out_.pass.u_channels, out_.u_mean, o.remove_u_mean},
        z_{"z", r.z, all_.ny + all_.nu, out_.pass.z_channels, out_.z_mean, o.remove_z_mean} {}

  std::pair<Screened, Moments> run() {
    for (Group* g : {&y_, &u_, &z_}) g->used = range(0, channels_of(g->signal));
    lay_out(0);
    statistics_ = runner_(out_.pass).statistics;
    for (Group* g : {&y_, &u_, &z_}) drop_flat(*g);
    out_.y_from_used = pick_cols(Mat(Mat::Identity(all_.ny, all_.ny)), y_.used);

    Moments moments;
    for (bool dropped = true; dropped;) {
      describe_columns();
      rule_on_gaps();
      out_.pass.kind = Pass::Kind::moments;
      moments = runner_(out_.pass).moments;
      dropped = drop_dependent(moments);
    }
    write_report(moments.count);
    note_flat_lags(moments);
    return {std::move(out_), std::move(moments)};
  }

 private:
  void lay_out(Index halo) {
    out_.pass.layout =
        Layout(lengths_,
               choose_chunk_rows(options_.execution.chunk_rows, out_.pass.width(), options_.nx, halo), halo);
  }

  void set_aside(const Group& g, Index channel, std::string reason) {
    out_.report.set_aside.push_back({g.name, channel, std::move(reason)});
  }

  /// Why a column carries nothing to learn from, or nothing.
  [[nodiscard]] std::string flaw(Index j, bool is_y) const {
    const Statistics& s = statistics_;
    const double n = s.count[j], range = s.greatest[j] - s.least[j];
    if (n == 0) return "never measured";
    // Keeping it would cost nearly all the windows, or mean inventing nearly all of it.
    if (is_y && n < 0.1 * s.count.head(all_.ny).maxCoeff())
      return "measured in only " + counted(Index(n), "sample");
    if (range <= 4e-16 * std::abs(s.mean[j])) return s.mean[j] == 0 ? "silent" : "constant";
    // Only if all samples but one are equal is the mean this near an extreme.
    const double nearest = std::min(s.mean[j] - s.least[j], s.greatest[j] - s.mean[j]);
    const bool spike =
        n * nearest < 1.01 * range && std::abs(s.squares[j] / (range * range) - (n - 1) / n) < 1e-9;
    return is_y && spike ? "constant but for a single spike" : "";
  }

  void drop_flat(Group& g) {
    const Indices channels = std::exchange(g.used, {});
    g.mean.resize(size_of(channels));
    for (Index c : channels) {
      const Index j = g.offset + c;
      const double size = std::max(std::abs(statistics_.least[j]), std::abs(statistics_.greatest[j]));
      if (statistics_.count[j] == 0 && &g == &z_)
        refuse("z's ", channel_label(g.signal, c), " is missing in all ", total(lengths_),
               " samples, so it cannot be learned; remove it");
      if (statistics_.count[j] > 0 && size > 0 && !(size > 1e-100 && size < 1e100))
        refuse(g.name, "'s ", channel_label(g.signal, c), " has values of size ", size,
               ", whose covariances double precision cannot hold; rescale it to between 1e-100 and 1e100");
      const std::string reason = flaw(j, &g == &y_);
      g.mean[c] = g.remove_mean || !reason.empty() ? statistics_.mean[j] : 0;
      if (!reason.empty())
        set_aside(g, c, reason);
      else
        g.used.push_back(c);
    }
    if (g.used.empty() && !channels.empty() && &g != &u_)
      refuse(g.name, " has nothing to learn from: none of its ", counted(size_of(channels), "channel"),
             " varies (channel 0 is ", flaw(g.offset, &g == &y_), ")");
  }

  void describe_columns() {
    Pass& pass = out_.pass;
    pass.centre.resize(pass.width()), out_.spread.resize(pass.width()), present_.resize(pass.width());
    rounding_.resize(pass.width());
    Index at = 0;
    for (const Group* g : {&y_, &u_, &z_})
      for (Index c : g->used) {
        const Index j = g->offset + c;
        pass.centre[at] = g->mean[c], present_[at] = statistics_.count[j];
        out_.spread[at] = std::sqrt(statistics_.squares[j] / statistics_.count[j]);
        rounding_[at] =
            (statistics_.single[j] > 0 ? 6e-8 : 1.2e-16) * std::hypot(statistics_.mean[j], out_.spread[at]);
        ++at;
      }
    out_.shape = {pass.ny(), size_of(u_.used), size_of(z_.used), all_.horizon, all_.z_horizon};
    const Index samples = total(lengths_);
    out_.y_holes = samples * pass.ny() - Index(present_.head(pass.ny()).sum());
    out_.report.missing_cells = samples * pass.width() - Index(present_.sum());
    out_.gaps = out_.report.missing_cells > 0;
  }

  /// Whole windows are used, unless scattered holes would cost over half of those that the data could give.
  void rule_on_gaps() {
    Pass& pass = out_.pass;
    forgone_ = 0;
    pass.window = all_.length(), pass.tolerant = false, pass.whole_z = true, pass.weights.resize(0);
    lay_out(out_.gaps ? 2 * pass.window : pass.window);
    const Index possible = count_windows(lengths_, pass.window);
    if (!out_.gaps) return;
    pass.kind = Pass::Kind::coverage;
    const Vec tallies = runner_(pass).tallies, present = tallies.tail(pass.width());
    const double rows = tallies[kToleratedRows], least = present.minCoeff();
    // One channel's long absence costs as many windows as samples, and that is no reason to fill it in.
    pass.tolerant = least > 0 && tallies[kWholeWindows] < 0.5 * tallies[kToleratedWindows] * least / rows;
    const auto windows = Index(tallies[pass.tolerant ? kToleratedWindows : kWholeWindows]);
    require_windows(windows, possible - windows, options_.nx, out_.shape, lengths_);
    present.minCoeff(&scarcest_);
    forgone_ = Index(tallies[kToleratedWindows]) - windows;
    if (!pass.tolerant) return;
    pass.weights = rows * present.cwiseInverse();
    pass.whole_z = out_.shape.nz == 0 || tallies[kRowsWithZ] >= 0.5 * present.tail(out_.shape.nz).minCoeff();
  }

  /// The sums of [y, u, z, 1] over whole samples. Holes left at zero would hide a dependence, but too few
  /// whole samples would feign one among rare units.
  [[nodiscard]] Mat sample_sums(const Moments& moments) const {
    const double rows = double(moments.count + moments.rest_count);
    if (out_.pass.tolerant) {
      Pass whole = out_.pass;
      whole.kind = Pass::Kind::regression, whole.tolerant = false, whole.whole_z = true,
      whole.weights.resize(0);
      Mat sums = runner_(whole).products;
      mirror_upper(sums);
      if (sums(whole.width(), whole.width()) >= std::max(0.2 * rows, 10 * double(whole.width()))) return sums;
    }
    const Vec sum = moments.sum + moments.rest_sum;
    return above(beside(moments.sample_gram(), sum), beside(sum.transpose(), View(&rows, 1, 1)));
  }

  /// Returns whether the pass lost a column. A dependent channel of z stays, since it is still to be decoded.
  bool drop_dependent(const Moments& moments) {
    const Index width = out_.pass.width();
    const Mat sums = sample_sums(moments);
    const double rows = sums(width, width);
    const Vec offset = sums.col(width).head(width) / rows;
    const Mat covariance = sums.topLeftCorner(width, width) / rows - mul(offset, offset.transpose());
    Index at = 0;
    for (Group* g : {&y_, &u_, &z_}) {
      const Index n = size_of(g->used), first = std::exchange(at, at + n);
      // With fewer samples than channels, every channel would look dependent.
      const Dependence d = rows > double(n + 1)
                               ? find_dependent(covariance.block(first, first, n, n),
                                                rounding_.segment(first, n), out_.spread.segment(first, n))
                               : Dependence{range(0, n), {}, {}};
      if (d.kept.empty() && n > 0 && g != &u_)
        refuse(g->name, " has nothing to learn from: it is constant wherever the other signals are measured");
      if (g == &z_) {
        out_.z_future = d.kept, out_.shape.nz = size_of(d.kept);
        if (out_.pass.width() < width) break;  // it is judged again in the next round
      }
      for (Index k = 0; k < size_of(d.dropped); ++k)
        set_aside(*g, g->used[d.dropped[k]], explain(*g, d, k, first));
      if (g == &z_ || d.dropped.empty()) continue;
      if (g == &y_) follow_kept(d, offset.head(n));
      Indices kept;
      for (Index k : d.kept) kept.push_back(g->used[k]);
      g->used = kept;
    }
    return out_.pass.width() < width;
  }

  [[nodiscard]] std::string explain(const Group& g, const Dependence& d, Index k, Index first) const {
    Indices sources;
    for (Index j = 0; j < size_of(d.kept); ++j)
      if (std::abs(d.coefficients(k, j)) * out_.spread[first + d.kept[j]] >
          1e-4 * out_.spread[first + d.dropped[k]])
        sources.push_back(g.used[d.kept[j]]);
    if (sources.empty()) return "constant wherever the other channels are measured";
    if (sources.size() == 1) return "a duplicate of " + channel_label(g.signal, sources[0]);
    return "linearly dependent on channels " + listed(sources);
  }

  void follow_kept(const Dependence& d, const Vec& offset) {
    Mat follows = pick_cols(Mat(Mat::Identity(offset.size(), offset.size())), d.kept);
    for (Index k = 0; k < size_of(d.dropped); ++k) follows.row(d.dropped[k]) = d.coefficients.row(k);
    const Vec predicted = apply(follows, Vec(pick_rows(offset, d.kept)));
    for (Index k : d.dropped) out_.y_mean[y_.used[k]] += offset[k] - predicted[k];
    out_.y_from_used = mul(out_.y_from_used, follows);
  }

  void note_flat_lags(const Moments& moments) {
    const Index ny = out_.pass.ny();
    const Vec holes =
        out_.pass.tolerant ? Vec(1 - out_.pass.weights.head(ny).array().inverse()) : Vec(Vec::Zero(ny));
    out_.flat_lags = find_flat_lags(moments, out_.spread.head(ny), holes);
    std::vector<std::string> named;
    for (Index j = 0; j < ny; ++j)
      if (out_.flat_lags.col(j).any()) named.push_back(channel_label(y_.signal, y_.used[j]));
    if (named.empty()) return;
    out_.report.warnings.push_back(text("some lags of y's ", listed(named),
                                        " never vary within the windows, as when a rare "
                                        "unit fires only near a trial's end or a gap; they were taken to "
                                        "hold noise of the channel's usual size"));
  }

  void write_report(Index windows) {
    Report& r = out_.report;
    const Index window = all_.length();
    r.horizon = all_.horizon, r.z_horizon = all_.z_horizon;
    r.samples = total(lengths_), r.trials = size_of(lengths_);
    r.windows_used = windows, r.windows_skipped = count_windows(lengths_, window) - windows;
    for (const Group* g : {&y_, &z_, &u_}) {
      std::vector<std::string> parts;
      for (const SetAside& s : r.set_aside)
        if (s.signal == g->name) parts.push_back(channel_label(g->signal, s.channel) + " is " + s.reason);
      if (parts.empty()) continue;
      r.warnings.push_back(
          text("set aside from ", g->name, ": ", listed(parts, "; "),
               g == &u_   ? ". The effect of such an input cannot be identified, and is taken as zero"
               : g == &z_ ? ". It is still decoded"
                          : ". Decoders still take all of y"));
    }
    for (Index t = 0; t < r.trials; ++t)
      if (lengths_[t] < window) r.short_trials.push_back(t);
    if (!r.short_trials.empty())
      r.warnings.push_back(
          text(r.short_trials.size() > 1 ? "trials " : "trial ", listed(r.short_trials),
               ": too short for a window of ", window,
               " samples, and so used for the means and read-outs only; lower horizon to learn the "
               "dynamics from there too"));
    if (forgone_ > windows) {
      const bool in_y = scarcest_ < out_.pass.ny();
      const Group& g = in_y ? y_ : z_;
      r.warnings.push_back(text(
          "only ", counted(windows, "window"), " have every channel, and ", forgone_, " more lack some; ",
          g.name, "'s ", channel_label(g.signal, g.used[in_y ? scarcest_ : scarcest_ - out_.pass.ns()]),
          " is missing the most, so consider leaving it out"));
    }
    if (!out_.pass.tolerant) return;
    r.filled_cells = out_.y_holes;
    std::vector<std::string> cures;
    if (r.filled_cells > 0)
      cures.push_back(counted(r.filled_cells, "cell") + " of y were filled from a first model");
    if (const Index z_holes = r.missing_cells - r.filled_cells; z_holes > 0)
      cures.push_back(counted(z_holes, "cell") + " of z were made up for by weighting the rest");
    r.warnings.push_back(text("scattered missing samples would cost over half of the windows, so ",
                              listed(cures, ", and "), "; this assumes that they are missing at random"));
  }

  const FitOptions& options_;
  const Runner& runner_;
  const Indices lengths_;
  const WindowShape all_;
  Screened out_;
  Group y_, u_, z_;
  Statistics statistics_;
  Index forgone_ = 0, scarcest_ = 0;  // windows lost to single channels' gaps, and the column most to blame
  Vec present_, rounding_;  // by column of the pass: values measured, and the size of their rounding error
};

}  // namespace

std::pair<Screened, Moments> screen(const Recording& recording, const FitOptions& options,
                                    const Runner& runner) {
  return Screening(recording, options, runner).run();
}

}  // namespace psidx
