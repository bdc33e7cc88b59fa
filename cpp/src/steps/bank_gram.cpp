// The Gram matrix of a bank's features, from a few of its blocks.
//
// Neighbouring filters of the unscaled cascade are tied, whatever y is:
//
//   s_j[k] + p_{j-1} s_{j-1}[k]  =  p_j s_j[k-1] + s_{j-1}[k-1],        or  L s[k] = M s[k-1];   L t[k-1] = M
//   t[k]
//
// Over runs of consecutive samples, a sum at k - 1 is that at k plus the runs' edges E. So, by blocks,
//
//   L (s s') L' = M (s s' + E) M'        M (t t') M' = L (t t' + E) L'        L (s t') M' = M (s t' + E) L'
//
// Entry (i, j) of each ties four neighbouring blocks, and gives one of them from the other three.
#include "base/interrupt.hpp"
#include "steps/bank.hpp"

namespace psidx {
namespace {

/// Row j of L or M: its entries in columns j - 1 and j.
using Pair = Eigen::Vector2d;

class Blocks {
 public:
  Blocks(const Bank& bank, const Mat& edges, Mat& gram)
      : poles_(bank.poles), n_(gram.rows() / 2 / bank.size()), edges_(edges), gram_(gram) {}

  /// Filters are numbered through s and then t.
  [[nodiscard]] auto at(Index i, Index j) { return gram_.block(i * n_, j * n_, n_, n_); }
  [[nodiscard]] auto edge(Index i, Index j) const { return edges_.block(i * n_, j * n_, n_, n_); }
  [[nodiscard]] Pair L(Index j) const { return {poles_[(j - 1) % poles_.size()], 1}; }
  [[nodiscard]] Pair M(Index j) const { return {1, poles_[j % poles_.size()]}; }

  /// Solves entry (i, j) of  P G Q' = R (G + E) S'  for the block G(i, unknown), which is still zero.
  void solve(Index i, Index j, Index unknown, const Pair& P, const Pair& Q, const Pair& R, const Pair& S) {
    const Eigen::Matrix2d on_edges = R * S.transpose();
    const Eigen::Matrix2d on_gram = P * Q.transpose() - on_edges;
    Mat rest = Mat::Zero(n_, n_);
    for (Index a : {0, 1})
      for (Index b : {0, 1})
        rest += on_edges(a, b) * edge(i - 1 + a, j - 1 + b) - on_gram(a, b) * at(i - 1 + a, j - 1 + b);
    at(i, unknown) = rest / on_gram(1, unknown - j + 1);
  }

 private:
  const Vec& poles_;
  Index n_;
  const Mat& edges_;
  Mat& gram_;
};

/// The upper triangle of the Gram matrix of the unscaled [s, t].
Mat unscaled_gram(const Bank& bank, const BankSums& sums) {
  const Index B = bank.size();
  const Index n = sums.yy.rows();
  Mat gram = Mat::Zero(2 * B * n, 2 * B * n);
  Blocks g(bank, sums.edges, gram);

  gram.topRightCorner(n, B * n) = sums.first_row;
  gram.topRightCorner(B * n, n) = sums.last_column;
  for (Index i = 1; i < B; ++i) {
    checkpoint();
    for (Index j = 2 * B - 1; j > B; --j) g.solve(i, j, j - 1, g.L(i), g.M(j), g.M(i), g.L(j));
  }

  // s_0[k] = t_0[k-1] = y[k], so the ties lead from s t' to the first columns of s s' and t t'.
  g.at(0, 0) = sums.yy;
  g.at(B, B) = sums.yy - g.edge(B, B);
  for (Index i = 1; i < B; ++i) {
    const double p = bank.poles[i];
    const double before = bank.poles[i - 1];
    g.at(i, 0) =
        p * (g.at(i, B) + g.edge(i, B)) + g.at(i - 1, B) + g.edge(i - 1, B) - before * g.at(i - 1, 0);
    g.at(B + i, B) = (p * g.at(0, B + i) + g.at(0, B + i - 1)).transpose() - g.edge(B + i, B) -
                     before * (g.at(B + i - 1, B) + g.edge(B + i - 1, B));
    g.at(0, i) = g.at(i, 0).transpose();
    g.at(B, B + i) = g.at(B + i, B).transpose();
  }
  for (Index i = 1; i < B; ++i) {
    checkpoint();
    for (Index j = 1; j < B; ++j) {
      g.solve(i, j, j, g.L(i), g.L(j), g.M(i), g.M(j));
      g.solve(B + i, B + j, B + j, g.M(i), g.M(j), g.L(i), g.L(j));
    }
  }
  return gram;
}

}  // namespace

void BankSums::merge(const BankSums& other) {
  yy += other.yy;
  first_row += other.first_row;
  last_column += other.last_column;
  edges += other.edges;
  with_targets += other.with_targets;
}

Mat bank_gram(const Bank& bank, BankSums sums) {
  const Index n = sums.yy.rows();
  const Index p = sums.edges.rows();
  const Index others = sums.with_targets.cols() - 1;
  mirror_upper(sums.yy);
  mirror_upper(sums.edges);
  Mat gram(1 + p + others, 1 + p + others);
  gram.block(1, 1, p, p) = unscaled_gram(bank, sums);
  gram(0, 0) = sums.with_targets(p, 0);
  gram.row(0).segment(1, p) = sums.with_targets.col(0).head(p);
  gram.row(0).tail(others) = sums.with_targets.row(p).tail(others);
  gram.block(1, 1 + p, p, others) = sums.with_targets.topRightCorner(p, others);
  gram.bottomRightCorner(others, others) = sums.with_targets.bottomRightCorner(others, others);
  mirror_upper(gram);

  const Vec filter_scales = bank.scales();
  Vec scales = Vec::Ones(gram.rows());
  for (Index k = 0; k < p; ++k) scales[1 + k] = filter_scales[k / n % bank.size()];
  return scaled(gram, scales, scales);
}

}  // namespace psidx
