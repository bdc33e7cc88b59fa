#include "evaluate/grid.hpp"

#include "psid/training.hpp"

namespace psidx {
namespace {

/// These keep a default search to seconds: a factorization grows with the cube of the regressors, and each
/// candidate's passes with the samples times the square of the states.
constexpr Index kMostRegressors = 1200;
constexpr Index kMostRegressorsOfShortHorizon = 2500;
constexpr Index kLongRecording = 100000;
/// With fewer samples than this for each regressor, a ridge is worth trying.
constexpr double kRidgeSamples = 500;
constexpr double kRidge = 0.3;

template <class T>
std::vector<T> distinct(const std::vector<T>& values) {
  std::vector<T> out;
  for (const T& value : values)
    if (std::find(out.begin(), out.end(), value) == out.end()) out.push_back(value);
  return out;
}

/// The longest four that leave two windows for each regressor, and lose under half of the samples at trials'
/// ends.
Indices default_horizons(const Recording& r, Index folds) {
  const Index channels = channels_of(r.y) + 2 * channels_of(r.u);
  const Slices trials = slices_of(r.y);
  const Index samples = samples_in(trials) * (folds - 1) / folds;
  Indices horizons{2};
  for (Index i : {3, 5, 10, 20, 40}) {
    const Index windows = count_windows(trials, 2 * i) * (folds - 1) / folds;
    const Index regressors = (i + 1) * channels;
    const bool quick = regressors <= (i > 5 ? kMostRegressors : kMostRegressorsOfShortHorizon);
    if (quick && 2 * windows >= samples && windows >= 2 * regressors) horizons.push_back(i);
  }
  if (horizons.size() > 4) horizons.erase(horizons.begin(), horizons.end() - 4);
  return horizons;
}

/// (nx, n1). States learned from y alone often help a filter, so the default grid tries a few shares of them.
std::vector<std::pair<Index, std::optional<Index>>> orders(const SelectOptions& o, Index samples,
                                                           bool has_z) {
  Indices sizes = o.nx;
  for (Index nx = 1; o.nx.empty() && nx <= (samples <= kLongRecording ? 64 : 32); nx *= 2)
    sizes.push_back(nx);
  std::vector<std::pair<Index, std::optional<Index>>> out;
  for (Index nx : sizes) {
    for (const std::optional<Index>& n1 : o.n1) out.emplace_back(nx, n1);
    if (!o.n1.empty()) continue;
    out.emplace_back(nx, std::nullopt);
    if (!o.nx.empty() || !has_z) continue;
    if (nx >= 4) out.emplace_back(nx, nx / 2);
    if (nx >= 32) out.emplace_back(nx, nx / 4);
  }
  return distinct(out);
}

/// In doubles, since a caller's horizon may be absurd enough to overflow an integer.
bool carried(const Candidate& c, double ny, double nz) {
  const double nx = double(c.nx);
  const double shifted = double(c.horizon) - 1;
  const double n1 = c.n1 ? double(*c.n1) : std::min(nx, nz * shifted);
  return nx <= ny * double(c.horizon) && n1 <= nz * shifted && nx - n1 <= ny * shifted;
}

}  // namespace

std::vector<Candidate> make_grid(const SelectOptions& o, const Recording& r) {
  const Index samples = samples_in(slices_of(r.y));
  const double ny = double(channels_of(r.y));
  const double nz = double(channels_of(r.z));
  std::vector<Candidate> grid;
  for (Index horizon : distinct(o.horizon.empty() ? default_horizons(r, o.folds) : o.horizon)) {
    std::vector<double> ridges = o.ridge.empty() ? std::vector<double>{0} : distinct(o.ridge);
    if (o.ridge.empty() && double(samples) < kRidgeSamples * ny * double(horizon)) ridges.push_back(kRidge);
    for (double ridge : ridges)
      for (const auto& [nx, n1] : orders(o, samples, nz > 0)) {
        const Candidate candidate{nx, n1, horizon, ridge};
        if (!o.nx.empty() || nx == 1 || carried(candidate, ny, nz)) grid.push_back(candidate);
      }
  }
  return grid;
}

}  // namespace psidx
