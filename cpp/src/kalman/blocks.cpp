#include "kalman/blocks.hpp"

namespace psidx {
namespace {

/// Whether blocks of twice the length save more products than they add.
bool doubling_pays(const BlockLoop& b, Index samples, Index stretch) {
  constexpr Index kFewestBlocks = 8;
  const Index nx = b.F.rows();
  const Index width = b.input_matrix.rows();
  // For two blocks. A product in the chain of states takes about as long as two in a matrix product.
  const Index saved = 2 * nx * nx + (b.adjoints ? 3 * b.shown * b.shown : 0);
  const Index added = std::max(2 * width * b.on_x.cols(), width * nx / 4);
  return stretch >= 2 * kFewestBlocks * b.length && width > 0 &&
         double(saved - added) * double(samples) / double(2 * b.length) > double(4 * nx * nx * (nx + width));
}

}  // namespace

BlockLoop::BlockLoop(const SteadyLoop& loop, bool with_adjoints, const Readout& readout)
    : SteadyLoop(loop), adjoints(with_adjoints) {
  const Index nx = F.rows();
  const Index outputs = readout.on_states.cols();
  const Mat on_states = outputs > 0 ? readout.on_states : Mat(2 * nx, 0);
  on_samples = readout.on_samples.size() ? readout.on_samples : zeros(input_matrix.rows(), outputs);
  on_x = on_states.topRows(nx);
  if (adjoints) on_lambda = on_states.bottomRows(nx);
}

// The first half's lambda is the adjoint before the second half: lambda F + second G - (x Ft + first B) J.
BlockLoop BlockLoop::doubled(Direction direction) const {
  const bool forward = direction == Direction::forward;
  const auto rows = [&](In first, In second) {
    return forward ? above(first, second) : above(second, first);
  };
  const auto cols = [&](In first, In second) {
    return forward ? beside(first, second) : beside(second, first);
  };
  const Mat &B = input_matrix, &G = information_matrix;
  BlockLoop both = *this;
  both.length = 2 * length;
  both.memory = (memory + 1) / 2;
  both.Ft = mul(Ft, Ft);
  both.F = both.Ft.transpose();
  both.input_matrix = rows(mul(B, Ft), B);
  Mat first_on_x = on_x, first_on_first = on_samples;
  Mat first_on_second = zeros(on_samples.rows(), on_samples.cols());
  if (adjoints) {
    const Mat BJ = mul(B, J);
    both.information_matrix = rows(Mat(G - mul(BJ, F)), mul(G, F));
    both.J += sandwich(Ft, J);
    both.on_lambda = cols(mul(F, on_lambda), on_lambda);
    first_on_x -= mul(Ft, mul(J, on_lambda));
    first_on_first -= mul(BJ, on_lambda);
    first_on_second = mul(G, on_lambda);
  }
  both.on_x = cols(first_on_x, mul(Ft, on_x));
  both.on_samples = rows(cols(first_on_first, mul(B, on_x)), cols(first_on_second, on_samples));
  return both;
}

BlockedRun::BlockedRun(BlockLoop single, Direction direction, Index samples, Index stretch)
    : single_(std::move(single)), long_(single_), direction_(direction) {
  while (doubling_pays(long_, samples, stretch)) long_ = long_.doubled(direction);
}

Element BlockedRun::operator()(In samples, const Vec& x, const Vec& lambda, Out out) const {
  const bool forward = direction_ == Direction::forward;
  const Index nx = single_.F.rows();
  const Index n = samples.rows;
  const Index rest = n % long_.length;
  const Mat packed = long_.length > 1 && samples.row_stride != samples.cols ? to_mat(samples) : Mat();
  if (packed.size()) samples = packed;

  // The predictor meets the long blocks, and then the rows that are left.
  struct Part {
    const BlockLoop& block;
    Index first, count;
    Mat states = {};
  } parts[] = {{long_, forward ? 0 : rest, n / long_.length}, {single_, forward ? n - rest : 0, rest}};
  const auto samples_of = [&](const Part& p) {
    return View(samples.data + p.first * samples.row_stride, p.count, p.block.length * samples.cols,
                p.block.length * samples.row_stride, 1);
  };
  Element e{{}, {}, {}, x, lambda.size() ? lambda : Vec(Vec::Zero(nx))};
  for (Part& p : parts) {
    if (p.count == 0) continue;
    p.states.resize(p.count + 2, single_.adjoints ? 2 * nx : nx);
    const Out states = p.states.block(1, 0, p.count, nx);
    predict_states(p.block, direction_, samples_of(p), {{0, p.count, &e.b}}, states);
    e.b = past_the_end(p.block.F, direction_, states);
  }
  for (Part* p : {&parts[1], &parts[0]}) {
    if (p->count == 0) continue;
    const BlockLoop& block = p->block;
    const Out states = p->states.block(1, 0, p->count, nx);
    const Out outputs(out.row(p->first), p->count, block.on_x.cols(), block.on_x.cols());
    add_product(outputs, samples_of(*p), block.on_samples);
    add_product(outputs, states, block.on_x);
    if (!block.adjoints) continue;
    const Out adjoints = p->states.block(1, nx, p->count, nx);
    sweep_adjoints(block, direction_, samples_of(*p), {{0, p->count, &e.eta}}, states, adjoints);
    e.eta = past_the_end(block.Ft, opposite(direction_), adjoints);
    add_product(outputs, as_block(adjoints).leftCols(block.shown), block.on_lambda.topRows(block.shown));
  }
  return e;
}

}  // namespace psidx
