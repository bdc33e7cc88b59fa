#include "steps/modal.hpp"

#include <algorithm>

#include "linalg/eigenvectors.hpp"

namespace psidx {
namespace {

/// One block cannot hold a pole twice with two eigenvectors, so equal real poles are set this far apart.
constexpr double kLeastHalfGap = 1e-6;

std::complex<double> pulled_within(std::complex<double> pole, double radius) {
  const double size = std::abs(pole);
  return size > radius ? pole * (std::min(1 / size, radius) / size) : pole;
}

}  // namespace

Indices ModalSystem::live_states() const {
  Indices all = range(0, states());
  if (odd) all.erase(all.end() - 2);
  return all;
}

ModalSystem modal_form(In A, In B, In C, In D, const Vec& sizes, double radius) {
  const Index nx = A.rows;
  const Index n = nx + nx % 2;
  auto [poles, vectors] = real_eigenvectors(scaled(A, sizes.cwiseInverse(), sizes));
  ModalSystem out{Mat::Zero(n, n), {}, {}, to_mat(D), n > nx};
  // A block's basis is some v in its plane, and (A - s) v.
  Mat basis = Mat::Zero(nx, n);
  Index at = 0;
  const auto add_block = [&](double s, double d, double a, const Vec& first, const Vec& second) {
    out.A.block(at, at, 2, 2) << s, d, 1, a;
    basis.col(at++) = first;
    basis.col(at++) = second;
  };

  std::vector<std::pair<double, Vec>> real;
  for (Index k = 0; k < nx; ++k) {
    const std::complex<double> pole = pulled_within(poles[k], radius);
    if (poles[k].imag() == 0) real.emplace_back(pole.real(), vectors.col(k).normalized());
    if (poles[k].imag() <= 0) continue;
    const Mat plane = vectors.middleCols(k, 2).normalized();
    add_block(pole.real(), -pole.imag() * pole.imag(), pole.real(), plane.col(0),
              -pole.imag() * plane.col(1));
  }

  // Neighbours share a block, since they are the likeliest to become a complex pair.
  std::stable_sort(real.begin(), real.end(), [](const auto& a, const auto& b) { return a.first > b.first; });
  for (std::size_t k = 0; k + 1 < real.size(); k += 2) {
    const auto& [high, v] = real[k];
    const auto& [low, w] = real[k + 1];
    const double half_gap = std::max((high - low) / 2, kLeastHalfGap);
    const double middle = std::min(std::max((high + low) / 2, half_gap - radius), radius - half_gap);
    add_block(middle, half_gap * half_gap, middle, v + w, half_gap * (v - w));
  }
  if (out.odd) add_block(0, 0, real.back().first, Vec::Zero(nx), real.back().second);

  const Indices live = out.live_states();
  const Mat drive = least_squares(pick_cols(basis, live), scaled(B, sizes.cwiseInverse(), {}));
  out.B = scatter(drive, live, n, range(0, B.cols), B.cols);
  out.C = mul(scaled(C, {}, sizes), basis);
  return out;
}

}  // namespace psidx
