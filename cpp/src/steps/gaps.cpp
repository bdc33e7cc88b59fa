#include "steps/gaps.hpp"

#include "base/interrupt.hpp"

namespace psidx {
namespace {

void poll(Index row) {
  if (row % 64 == 63) checkpoint();
}

}  // namespace

Element GapFilter::summarise(In samples) {
  const Index nx = recursion_.nx;
  Element whole{Mat::Identity(nx, nx), Mat::Zero(nx, nx), Mat(), Vec(), Vec::Zero(nx)};
  belief_.reset({}, {});
  bool remembers = true;
  for (Index k = 0; k < samples.rows; ++k) {
    poll(k);
    const Element& e = model_.element(samples.data + k * samples.row_stride);
    belief_.observe(e);
    if (remembers) {
      const Mat seen = mul(whole.Ft, e.J);
      if (!belief_.certain) add_product(whole.Ft, seen, belief_.updated_P, -1);
      whole.eta += apply(whole.Ft, belief_.surprise);
      add_product(whole.J, seen, whole.Ft.transpose());
      whole.Ft = mul(whole.Ft, e.Ft);
      remembers = !recursion_.forgets(whole.Ft);
    }
    belief_.advance(e);
  }
  symmetrize(whole.J);
  whole.b = belief_.x;
  if (!belief_.certain) whole.C = belief_.P;
  return whole;
}

void GapFilter::filter(Out samples, const Ends& ends, bool update, Out states) {
  belief_.reset(ends.x, ends.P);
  for (Index k = 0; k < samples.rows; ++k) {
    poll(k);
    double* s = samples.data + k * samples.stride;
    const Element& e = model_.element(s);
    belief_.observe(e);
    model_.impute(belief_.updated, nullptr, s);
    std::copy_n((update ? belief_.updated : belief_.x).data(), states.cols, states.data + k * states.stride);
    belief_.advance(e);
  }
}

void GapFilter::fill(Out samples, const Ends& ends, Mat* covariance, const unsigned char* counted) {
  const Index nx = recursion_.nx;
  Mat means(samples.rows, nx);
  Indices slot(samples.rows, -1);
  Index used = 0, first_gap = samples.rows;
  belief_.reset(ends.x, ends.P);
  for (Index k = 0; k < samples.rows; ++k) {
    poll(k);
    const Element& e = model_.element(samples.data + k * samples.stride);
    if (!model_.missing().empty()) first_gap = std::min(first_gap, k);
    belief_.observe(e);
    means.row(k) = belief_.x;
    if (!belief_.certain) {
      if (used == size_of(kept_)) kept_.emplace_back();
      belief_.keep(e, kept_[slot[k] = used++]);
    }
    belief_.advance(e);
  }

  Hindsight later{ends.r.size() ? ends.r : Vec(Vec::Zero(nx)), {}};
  if (covariance) later.N = ends.N.size() ? ends.N : Mat(Mat::Zero(nx, nx));
  for (Index k = samples.rows - 1; k >= first_gap; --k) {
    poll(k);
    double* s = samples.data + k * samples.stride;
    const Element& e = model_.element(s);
    const Uncertainty* uncertainty = slot[k] < 0 ? nullptr : &kept_[slot[k]];
    if (covariance && counted[k] && !model_.missing().empty())
      model_.add_covariance(uncertainty ? &uncertainty->updated_P : nullptr, later.N, *covariance);
    const Vec after = later.r;
    model_.impute(later.retreat(e, means.row(k), uncertainty), &after, s);
  }
}

}  // namespace psidx
