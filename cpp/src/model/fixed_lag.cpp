#include "model/fixed_lag.hpp"

#include "model/decoders.hpp"

namespace psidx {
namespace {

/// The smoother gives y[k + j] the weight C Phi^(j - 1) B, from one of its predictors.
struct LaterWeights {
  Mat C, Phi, B;

  /// The same for e[k + j], which moves y[k + j + t] by Cy A^(t - 1) K. That adds Phi X K to B, where X is
  /// the sum of Phi^t B Cy A^t. Where y grows so fast that the sum has no limit, the term is left out.
  [[nodiscard]] LaterWeights on_innovations(const Predictor& p) const {
    constexpr int kMostDoublings = 30;
    Mat X = mul(B, p.system.Cy), left = Phi, right = p.system.A;
    for (int round = 0; round < kMostDoublings && X.allFinite(); ++round) {
      const Mat more = mul(left, X, right);
      X += more;
      if (more.norm() <= 1e-15 * X.norm() && X.norm() < HUGE_VAL) return {C, Phi, B + mul(Phi, X, p.gains.K)};
      left = mul(left, left);
      right = mul(right, right);
    }
    return {C, Phi, 0 * B};
  }
};

/// [G[1]; G[2]; ..]
Mat later_gains(const Model& model, Index lag) {
  const Predictor& p = *model.data().gap_predictor;
  const Recursions r = recursions_of(model, Decoder::smooth);
  const Mat on_states = readout_of(model, Decoder::smooth).on_states.transpose();

  const Predictor& f = *r.forward.predictor;
  LaterWeights forward{on_states.middleCols(f.nx, f.nx), f.Ft,
                       f.information_matrix.topRows(f.ny).transpose()};
  if (&f != &p) {  // or else lambda is a sum of these very innovations
    forward.B -= mul(f.Ft, f.J_total, f.gains.K);
    forward = forward.on_innovations(p);
  }
  std::vector<LaterWeights> sides{forward};
  if (const Predictor* b = r.backward.predictor.get())
    sides.push_back(LaterWeights{
        on_states.middleCols(2 * f.nx, b->nx) - mul(on_states.rightCols(b->nx), b->J_total, b->F), b->F,
        b->gains.K}
                        .on_innovations(p));

  Mat gains = zeros(lag * model.nz(), p.ny);
  for (LaterWeights& side : sides)
    for (Index j = 0; j < lag; ++j, side.C = mul(side.C, side.Phi))
      add_product(gains.middleRows(j * model.nz(), model.nz()), side.C, side.B);
  return gains;
}

}  // namespace

FixedLag fixed_lag(const Model& model, Index lag) {
  require_at_least("lag", lag, 0);
  const Readout filter = readout_of(model, Decoder::filter);
  if (lag == 0) return {model.data().gap_predictor, filter};
  const Index nz = model.nz();
  if (nz == 0) refuse("this model was fitted without z, so it has nothing to smooth at a lag");
  if (!model.data().filter_refusal.empty()) refuse(model.data().filter_refusal);
  if (lag > kMostLagStates / nz)
    refuse("lag is ", lag, ", but with ", counted(nz, "channel"), " of z it can be at most ",
           kMostLagStates / nz, "; smooth with no lag");
  const Predictor& p = *model.data().gap_predictor;
  const Index n = lag * nz;
  const Readout later =
      as_readout({zeros(n, p.nx), zeros(n, p.system.nu()), later_gains(model, lag)}, p.system);
  const Mat on_samples = beside(filter.on_samples, later.on_samples);
  const Mat on_x = beside(filter.on_states, later.on_states);
  const Mat on_sums = beside(zeros(n, nz), identity(n));

  // Each output but the last is the next sample's partial sum.
  System sums;
  sums.A = on_sums.leftCols(n).transpose();
  sums.B = on_samples.leftCols(n).transpose();
  return {shared(augmented(p, sums, on_x.leftCols(n).transpose())),
          {on_samples, above(on_x, on_sums), filter.constant.replicate(lag + 1, 1)}};
}

}  // namespace psidx
